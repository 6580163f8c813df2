import { afterAll, beforeAll, expect, it } from 'vitest';
import { redisBus } from '../../../src/stores/redis/index.js';
import { serverBusContract } from '../../buses/contract.js';
import { until } from '../../support/async.js';
import { hasChannelRights } from '../../support/servers/redis.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { listen } from './harness.js';

describeWith('redis-server', 'redisBus', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  serverBusContract('redis', () => server);

  it('keeps databases apart by default', async () => {
    const heard = listen(redisBus(`${server.url}/1`));
    await heard.is('up');
    await redisBus(`${server.url}/2`).publish('other');
    await server.command('PUBLISH', 'tierkeep:bus:1', 'own');
    await until(() => heard.texts.length > 0);
    expect(heard.texts).toEqual(['own']);
  });

  it('names the channel that its user may not use', async () => {
    await server.addUser('mute', [
      '+@all',
      ...(hasChannelRights() ? ['resetchannels'] : ['-@pubsub']),
    ]);
    const bus = redisBus(
      { url: server.url, username: 'mute', password: 'password' },
      { channel: 'c' },
    );
    const forbidden = { code: 'TIER_FORBIDDEN', message: expect.stringContaining('&c') };
    const heard = listen(bus);
    await heard.is('down');
    expect(heard.errors).toMatchObject([forbidden]);
    await expect(bus.publish('x')).rejects.toMatchObject(forbidden);
  });
});
