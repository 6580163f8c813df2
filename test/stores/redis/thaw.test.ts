import { afterEach, expect, it, vi } from 'vitest';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, owned, uniqueName } from './harness.js';

describeWith('redis-server', 'a process whose connections were dropped during a freeze', () => {
  afterEach(() => void vi.useRealTimers());

  it('serves no deleted value from memory at its first call', async () => {
    const redis = await owned(startRedis());
    const link = await openLink(redis.port);
    const namespace = uniqueName();
    const options = { maxDisconnected: '1s', storeTimeout: 500 };
    const [cache, other] = [link.url, redis.url].map((url) => openCache(url, namespace, options));
    cache.on('error', () => {});
    await Promise.all([cache.ready(), other.ready()]);
    await cache.set('k', 'old');
    link.blackhole();
    await link.restore();
    await other.del('k');
    expect(cache.getSync('k')).toBe('old');

    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 5000, shouldAdvanceTime: true });
    expect([cache.getSync('k'), await cache.get('k')]).toEqual([undefined, undefined]);
  });
});
