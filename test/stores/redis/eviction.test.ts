import { expect, it } from 'vitest';
import { deferred, until } from '../../support/async.js';
import { itemsOf, keysUpTo } from '../../support/fake-fleet.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, owned, uniqueName } from './harness.js';

describeWith('redis-server', 'a full Redis under volatile-ttl', () => {
  it.each([
    ['absent keys, whose placeholders outlast the entries', {}],
    ['tagged keys, whose tokens do so too', { tags: ['t'] }],
    ['stale entries, although it evicts their lease keys first', { staleIfError: '1d' }],
  ])('keeps slow loads of %s', async (_name, options) => {
    const args = ['--maxmemory', '4mb', '--maxmemory-policy', 'volatile-ttl'];
    const redis = await owned(startRedis({ args }));
    const namespace = uniqueName();
    const [cache, filler] = [0, 1].map(() => openCache(redis.url, namespace, { ttl: '1h' }));
    const fill = async (prefix) => {
      for (let batch = 0; batch < 100; batch++) {
        await filler.mset(itemsOf(keysUpTo(20, `${prefix}${batch}:`), 'x'.repeat(2000)));
      }
    };
    await fill('before');

    const keys = keysUpTo(100);
    if (options.staleIfError) await cache.mset(itemsOf(keys, 'stale'), { ...options, ttl: 1 });
    const slow = deferred();
    let started = 0;
    const calls = keys.map((key) => cache.wrap(key, () => ++started && slow.promise, options));
    await until(() => started === keys.length);
    await fill('during');
    expect((await redis.command('KEYS', '*:lease:*')).length).toBeLessThan(50);
    slow.resolve('v');
    await Promise.all(calls);
    expect(
      (await filler.mget(keys)).filter((value) => value === 'v').length,
    ).toBeGreaterThanOrEqual(95);
  });
});
