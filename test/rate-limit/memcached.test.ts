import { expect, onTestFinished, test } from 'vitest';
import { memcachedStore } from '../../src/stores/memcached/index.js';
import { until } from '../support/async.js';
import { startMemcached } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { limiterFor } from './support.js';

describeWith('memcached', 'a limiter on two memcached servers', () => {
  test('degrades only the keys of the one that dies', async () => {
    const servers = await Promise.all([startMemcached(), startMemcached()]);
    for (const server of servers) onTestFinished(() => server.stop());
    const names = servers.map((server) => `127.0.0.1:${server.port}`);
    const limiter = limiterFor({ store: memcachedStore(names), limit: 5, window: '1h' });
    const keys = Array.from({ length: 40 }, (_, at) => at);
    const peekAll = () => Promise.all(keys.map((key) => limiter.peek(key)));
    await Promise.all(keys.map((key) => limiter.consume(key)));

    await servers[1].kill();
    await until(() => peekAll().then(() => !limiter.stats().storeAvailable));
    expect(limiter.stats().nodes).toEqual([
      { name: names[0], available: true },
      { name: names[1], available: false },
    ]);
    const seen = (await peekAll()).map(({ remaining, degraded }) => `${remaining} ${degraded}`);
    expect(new Set(seen)).toEqual(new Set(['4 undefined', '5 true']));
  });
});
