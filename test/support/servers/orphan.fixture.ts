// Starts a Redis, freezes it, reports where it is, and waits to be killed.
import { startRedis } from '../servers.js';

const redis = await startRedis();
const [, folder] = await redis.command<[string, string]>('CONFIG', 'GET', 'dir');
redis.freeze();
process.on('message', () => {});
process.send?.({ port: redis.port, folder });
