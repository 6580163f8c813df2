// The node-redis that a user would bring: version 5, or 6 where TIERKEEP_KEYV6 names its folder.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';

const folder = process.env.TIERKEEP_KEYV6;
const load = createRequire(folder ? resolve(folder, 'package.json') : import.meta.url);

export const { createClient, createCluster, createSentinel } = load('@keyv/redis');
