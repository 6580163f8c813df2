import KeyvRedis from '@keyv/redis';
import { createCache as createOriginal } from 'cache-manager';
import { CacheableMemory } from 'cacheable';
import { Keyv } from 'keyv';
import { expect, onTestFinished, test } from 'vitest';
import { createCache } from '../../../src/index.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

describeWith('redis-server', 'a rolling deploy', () => {
  test("both libraries share a Redis, set up as cache-manager's README shows", async () => {
    const server = await startRedis();
    const stores = () => [
      new Keyv({ store: new CacheableMemory({ ttl: 60_000, lruSize: 5000 }) }),
      new Keyv({ store: new KeyvRedis(`redis://127.0.0.1:${server.port}`) }),
    ];
    const old = createOriginal({ stores: stores() });
    const next = createCache({ stores: stores(), storeTimeout: '10s' });
    onTestFinished(async () => {
      await Promise.all([old.disconnect(), next.disconnect()]);
      await server.stop();
    });
    const value = { name: ':ada', bytes: Buffer.from('hi') };

    for (const [key, writer, reader] of [
      ['a', old, next],
      ['b', next, old],
    ]) {
      await writer.set(key, value, 60_000);
      expect(await reader.wrap(key, () => 'loaded')).toEqual(value);
    }
    const keys = [];
    for await (const [key] of next.stores[1].iterator({})) keys.push(key);
    expect(keys.sort()).toEqual(['a', 'b']);
    await next.clear();
    expect(await old.stores[1].get(['a', 'b'])).toEqual([undefined, undefined]);
  });
});
