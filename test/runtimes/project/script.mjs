import * as tierkeep from 'tierkeep';
import * as redis from 'tierkeep/redis';
import checks from './checks.cjs';
import { app, honoChecksOf } from './hono.mjs';

await checks.runAll({ ...checks.checksOf(tierkeep), ...checks.redisChecksOf(tierkeep, redis) });

const address = { hostname: '127.0.0.1', port: 0 };
const server =
  globalThis.Bun?.serve({ ...address, fetch: app.fetch }) ??
  globalThis.Deno.serve(address, app.fetch);
const origin = `http://127.0.0.1:${server.port ?? server.addr.port}`;
await checks.runAll(honoChecksOf((path, init) => fetch(origin + path, init)));
await (server.stop?.(true) ?? server.shutdown());
