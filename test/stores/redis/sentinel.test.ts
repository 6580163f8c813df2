import { Redis } from 'ioredis';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../../support/async.js';
import { redisVersion } from '../../support/servers/redis.js';
import { startRedisSentinel } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { cacheSuite } from './cache-suite.js';
import { createSentinel } from './clients.js';
import { listen, openCache, openTier, owned, uniqueName } from './harness.js';
import { documentedRights } from './rights.js';
import { tierSuite } from './tier-suite.js';

describeWith('redis-server', 'redisStore behind Sentinel', () => {
  let group;
  let users;
  const target = () => ({ name: group.name, sentinelRootNodes: group.sentinelRootNodes });
  beforeAll(async () => {
    group = await startRedisSentinel();
    users = await createSentinel(target()).connect();
  });
  afterAll(async () => {
    await users.destroy();
    await group.stop();
  });

  describe("from the user's client", () => tierSuite(() => users));

  it("takes the sentinels from ioredis's options or client", async () => {
    const options = { name: group.name, sentinels: group.sentinelRootNodes, db: 2 };
    const namespace = uniqueName();
    await openTier(options, { namespace }).set('k', 1);
    const client = new Redis({ ...options, lazyConnect: true });
    expect(await openTier(client, { namespace }).get('k')).toBe(1);
    expect(await group.primary.command('INFO', 'keyspace')).toContain('db2:keys=1');
  });

  it('names a group that the sentinels do not know', async () => {
    const { tier } = openTier({ ...target(), name: 'unknown' });
    await expect(tier.ping()).rejects.toThrow(/No such master/);
  });

  // Sentinels have users from Redis 6.2 on.
  it.each(redisVersion() >= 6.2 ? ['asker'] : [])(
    'needs only the documented right on the sentinels',
    async (username) => {
      const right = documentedRights('Sentinel, on').at(-1);
      for (const sentinel of group.sentinels) {
        await sentinel.command('ACL', 'SETUSER', username, 'on', '>password', right);
      }
      const sentinelClientOptions = { username, password: 'password' };
      expect(await openTier({ ...target(), sentinelClientOptions }).set('k', 1)).toBe(true);
    },
  );

  it('follows a failover, although the old primary goes on answering', async () => {
    const namespace = uniqueName();
    const tiers = [target(), users].map((each) => openTier(each, { namespace }));
    const listeners = tiers.map(({ tier }) => listen(tier.bus));
    await Promise.all(listeners.map((heard) => heard.is('up')));

    await until(() => group.sentinels[0].command('SENTINEL', 'FAILOVER', group.name));
    for (const heard of listeners) {
      await until(() => heard.states.length >= 3 && heard.states.at(-1) === 'up', 20_000);
    }
    for (const [at, own] of tiers.entries()) {
      await until(async () => {
        await own.set(`k${at}`, 1);
        const isOnNewPrimary = await group.replica.command('EXISTS', `${namespace}::k${at}`);
        return isOnNewPrimary && listeners.every((heard) => heard.keys().includes(`k${at}`));
      });
    }
    const subscribers = () => group.replica.command('PUBSUB', 'NUMSUB', `tierkeep:0:${namespace}`);
    await until(async () => (await subscribers())[1] === 2);
  });

  it('keeps a cache serving through the death of the primary, and repairs it', async () => {
    const { name, sentinelRootNodes, primary, replica } = await owned(startRedisSentinel());
    const open = () => openCache({ name, sentinelRootNodes }, 'shop');
    const [writer, reader] = [open(), open()];
    await writer.set('k', 'old');
    await until(() => replica.command('EXISTS', 'shop::k'));
    expect(await reader.get('k')).toBe('old');

    await primary.kill();
    await writer.del('k');
    expect(await writer.wrap('other', () => 1)).toBe(1);
    await until(async () => (await replica.command('EXISTS', 'shop::k')) === 0, 25_000);
    await until(async () => (await reader.get('k')) === undefined);
  }, 60_000);

  describe('from options, after the failover and without the old primary or one sentinel', () => {
    beforeAll(async () => {
      const knows = async (sentinel) =>
        (await sentinel.command('INFO', 'sentinel')).includes(`:${group.replica.port},`);
      for (const sentinel of group.sentinels) await until(() => knows(sentinel));
      await users.destroy();
      await group.primary.kill();
      group.sentinels[0].freeze();
    });
    tierSuite(target);
    cacheSuite(target);
  });
});
