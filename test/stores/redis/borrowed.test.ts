import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { until } from '../../support/async.js';
import { freePort, startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { createClient } from './clients.js';
import { listen, openLink, openTier, uniqueName } from './harness.js';
import { tierSuite } from './tier-suite.js';

describeWith('redis-server', "redisStore on the user's client", () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  function usersClient(options) {
    const client = createClient({ url: server.url, ...options });
    onTestFinished(() => {
      if (client.isOpen) client.destroy();
    });
    return client;
  }

  describe('that is not connected yet', () => tierSuite(() => usersClient({ RESP: 3 })));

  it('leaves it open, with one more listener however many stores used it', async () => {
    const client = await usersClient({ RESP: 2 }).connect();
    for (let count = 0; count < 12; count++) {
      const own = openTier(client);
      listen(own.tier.bus);
      await own.set('k', count);
      await own.store.disconnect();
    }
    expect(await client.ping()).toBe('PONG');
    expect(client.listenerCount('error')).toBe(1);
    await until(async () => (await server.command('PUBSUB', 'CHANNELS')).length === 0);
  });

  it('announces in the database that the client has selected', async () => {
    const namespace = uniqueName();
    const client = await usersClient().connect();
    await client.select(4);
    const heard = listen(openTier(`${server.url}/4`, { namespace }).tier.bus);
    await heard.is('up');
    await openTier(client, { namespace }).set('k', 1);
    await until(() => heard.texts.length > 0);
    expect(heard.keys()).toEqual(['k']);
  });

  it('keeps out of its offline queue, and follows it back', async () => {
    const link = await openLink(server.port);
    const client = usersClient({ url: link.url, socket: { reconnectStrategy: 50 } });
    const own = openTier(client);
    const heard = listen(own.tier.bus);
    await own.set('k', 1);
    link.cut();
    await until(() => !client.isReady);
    await expect(own.set('k', 2)).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    await heard.is('down');
    await link.restore();
    await Promise.all([own.recovered(), heard.is('up')]);
    expect(await own.get('k')).toBe(1);
  });

  it('gives the reason why it cannot connect', async () => {
    const { tier } = openTier(usersClient({ url: `redis://127.0.0.1:${await freePort()}` }));
    await expect(tier.ping()).rejects.toThrow('ECONNREFUSED');
  });
});
