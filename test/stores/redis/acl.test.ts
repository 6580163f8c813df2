import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { until } from '../../support/async.js';
import { hasChannelRights } from '../../support/servers/redis.js';
import { startRedisTls } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { cacheSuite } from './cache-suite.js';
import { openCache, uniqueName } from './harness.js';
import { documentedRights } from './rights.js';
import { tierSuite } from './tier-suite.js';

describeWith(['redis-server', 'openssl'], 'redisStore over TLS with an ACL user', () => {
  let server;
  beforeAll(async () => {
    server = await startRedisTls();
  });
  afterAll(() => server.stop());

  const grant = (username, rights) => server.addUser(username, rights);
  const login = (username) => ({
    url: server.url,
    username,
    password: 'password',
    socket: { tls: true, ca: server.ca },
  });

  describe('that has the documented rights', () => {
    const rights = documentedRights('A rate limiter', 'A namespace whose leases');
    beforeAll(() =>
      grant(
        'shops',
        rights.map((right) => right.replace('shop', 'shop*')),
      ),
    );
    const nameFor = () => `shop${uniqueName()}`;
    tierSuite(() => login('shops'), nameFor);
    cacheSuite(() => login('shops'), nameFor);
  });

  it('is ready with exactly the documented rights', async () => {
    await grant('shop', documentedRights());
    const cache = openCache(login('shop'), 'shop', { strict: true });
    await cache.ready();
    await server.command('ACL', 'LOG', 'RESET');
    expect(await cache.wrap('k', () => 1, { tags: ['t'] })).toBe(1);
    await cache.clear();
    expect(await server.command('ACL', 'LOG')).toEqual([]);
  });

  const needed = documentedRights().filter((right) => hasChannelRights() || right[0] !== '&');
  it.each(needed)('is not ready without %s, and says so', async (missing) => {
    const username = uniqueName();
    await server.command('SCRIPT', 'FLUSH');
    await grant(
      username,
      documentedRights().filter((right) => right !== missing),
    );
    await expect(openCache(login(username), 'shop').ready()).rejects.toMatchObject({
      code: 'TIER_FORBIDDEN',
      message: expect.stringContaining(missing.replace(/^[+~&]|\*$/g, '')),
    });
  });

  it('reports rights that are taken away while it runs', async () => {
    await grant('losing', documentedRights());
    const cache = openCache(login('losing'), 'shop');
    const [errors, gaps] = [vi.fn(), vi.fn()];
    cache.on('error', ({ error }) => errors(error.code, error.message));
    cache.on('busDown', gaps);
    await cache.ready();

    await server.command('ACL', 'SETUSER', 'losing', '-publish');
    await cache.set('k', 1);
    expect(errors).toHaveBeenCalledWith('TIER_FORBIDDEN', expect.stringContaining('+publish'));
    if (!hasChannelRights()) return;
    await server.command('ACL', 'SETUSER', 'losing', '+publish', 'resetchannels');
    await until(() => cache.health().bus.error?.code === 'TIER_FORBIDDEN');
    expect(gaps).toHaveBeenCalled();
    await server.command('ACL', 'SETUSER', 'losing', '&tierkeep:0:shop');
    await until(() => cache.health().status === 'up');
  });

  it('names a certificate that is not trusted', async () => {
    await expect(openCache(server.url).ready()).rejects.toThrow(/certificate/);
  });
});
