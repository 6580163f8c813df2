import Database from 'libsql';
import { afterAll, beforeAll, describe } from 'vitest';
import { memoryStore } from '../../src/stores/memory/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { plainKeyv } from '../support/keyv.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { onOurClock } from './support.js';

/** Runs `suite` on each kind of store. All of them follow this process's `Date.now()`. */
export function onEveryStore(suite: (createStore: () => object) => void) {
  describe('in memory', () => suite(() => memoryStore()));
  describe('on a plain Keyv', () => suite(() => plainKeyv()));
  describe('on SQLite', () => suite(() => sqliteStore(new Database(':memory:'))));
  describeWith('redis-server', 'on Redis', () => {
    let server: Awaited<ReturnType<typeof startRedis>>;
    beforeAll(async () => {
      server = await startRedis();
    });
    afterAll(() => server.stop());
    suite(() => onOurClock(redisStore(server.url)));
  });
}
