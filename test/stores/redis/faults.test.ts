import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { pause, until } from '../../support/async.js';
import { freePort, startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import {
  acquiring,
  committing,
  listen,
  openCache,
  openLink,
  openStore,
  openTier,
  owned,
  tierOf,
  uniqueName,
} from './harness.js';

function stall(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

describeWith('redis-server', 'the Redis tier under faults', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  describe('the fence', () => {
    it.each(['set', 'swap'])('stops a %s that arrives after its timeout', async (type) => {
      const link = await openLink(server.port);
      const namespace = uniqueName();
      const held = openTier(link.url, { namespace }, { timeout: 200 });
      const direct = openTier(server.url, { namespace });
      await until(() => held.set('k', 'kept'));
      const { version } = await direct.one({ type: 'inspect', key: 'k' });

      link.freeze();
      const late = held.one({ type, key: 'k', version, packed: held.pack('late') });
      await pause(210);
      await Promise.all([link.restore(), expect(late).rejects.toThrow(/too late|not answered/)]);
      expect(await direct.get('k')).toBe('kept');
    });

    it('stops the bytes of a connection that was replaced', async () => {
      const frozen = await owned(startRedis());
      const own = openTier(frozen.url, {}, { timeout: 500 });
      await until(() => own.set('k', 'kept'));
      await frozen.command('CONFIG', 'RESETSTAT');
      frozen.freeze();
      await expect(own.set('k', 'late')).rejects.toMatchObject({ code: 'TIER_TIMEOUT' });
      frozen.thaw();
      await until(async () => (await frozen.command('INFO', 'commandstats')).includes('evalsha'));
      await own.recovered();
      expect(await own.get('k')).toBe('kept');
    });

    it('lets a delete land late, which is safe', async () => {
      const held = openTier(server.url, {}, { timeout: 200 });
      await until(() => held.set('k', 1));
      const late = held.one({ type: 'delete', key: 'k' });
      stall(300);
      expect([await late, await held.get('k')]).toEqual([true, undefined]);
    });

    it('sends a write again if only a stall of our own made it late', async () => {
      const namespace = uniqueName();
      const cache = openCache(server.url, namespace, { storeTimeout: 1000, strict: true });
      await cache.ready();
      await cache.set('k', 1);
      const write = cache.set('k', 2);
      setImmediate(stall, 1100);
      await write;
      expect(await openTier(server.url, { namespace }).get('k')).toBe(2);
    });

    it('is off without a timeout', async () => {
      const own = openTier(server.url, {}, { timeout: Infinity });
      expect([await own.set('k', 1), await own.get('k')]).toEqual([true, 1]);
    });
  });

  describe('a server that refuses writes', () => {
    const lookUp = (key) => acquiring(key, 't');
    const refused = (word) => ({ code: 'TIER_REFUSED', message: expect.stringContaining(word) });

    it('serves hits and deletes when it is out of memory, and stores nothing', async () => {
      const full = await owned(startRedis());
      const own = openTier(full.url);
      await Promise.all([own.set('hit', 1), own.set('doomed', 1), own.acquire('loading', 't')]);
      await full.command('CONFIG', 'SET', 'maxmemory', '1');
      expect(
        await own.tier.apply([
          { type: 'delete', key: 'doomed' },
          { type: 'set', key: 'new', packed: own.pack(1) },
          committing('loading', 't', own.pack(1)),
          lookUp('miss'),
          lookUp('hit'),
        ]),
      ).toMatchObject([
        true,
        refused('OOM'),
        refused('OOM'),
        refused('OOM'),
        { entry: { value: 1 } },
      ]);
      expect(await own.set('new', 1)).toMatchObject(refused('OOM'));
      expect(await own.release('loading', 't', 1000)).toBe(true);
      expect(await full.command('KEYS', '*')).toEqual([`${own.store.namespace}::hit`]);
      await own.tier.ping();
      await expect(own.store.set('new', 1)).rejects.toThrow('OOM');
    });

    it('has nobody wait for a load whose commit it would refuse', async () => {
      const full = await owned(startRedis());
      const own = openTier(full.url);
      await own.acquire('k', 'holder');
      await full.command('CONFIG', 'SET', 'maxmemory', '1');
      expect(await own.acquire('k', 'waiter')).toMatchObject(refused('OOM'));
    });

    it('serves hits when it is read-only', async () => {
      const replica = await owned(startRedis());
      const own = openTier(replica.url);
      await own.set('hit', 1);
      await replica.command('REPLICAOF', '127.0.0.1', await freePort());
      expect(
        await own.tier.apply([{ type: 'delete', key: 'hit' }, lookUp('miss'), lookUp('hit')]),
      ).toMatchObject([refused('READONLY'), refused('READONLY'), { entry: { value: 1 } }]);
      await own.tier.ping();
    });

    it('is dialled again if it stays read-only, but not for every write', async () => {
      const replica = await owned(startRedis());
      await replica.command('REPLICAOF', '127.0.0.1', await freePort());
      const own = openTier(replica.url);
      const idAfterWrite = async () => {
        await own.set('k', 1);
        return (await own.store.store.getClient()).clientId();
      };
      const first = await idAfterWrite();
      const realNow = performance.now.bind(performance);
      const clock = vi.spyOn(performance, 'now').mockImplementation(() => realNow() + 5000);
      onTestFinished(() => clock.mockRestore());
      const second = await idAfterWrite();
      expect(second).not.toBe(first);
      expect(await idAfterWrite()).toBe(second);
    });
  });

  describe('the connection', () => {
    it('sends a missing script once for a burst of calls', async () => {
      const fresh = await owned(startRedis());
      const { scripts } = abilitiesOf(openTier(fresh.url).store);
      await scripts.discover();
      await fresh.command('CONFIG', 'RESETSTAT');
      const calls = Array.from({ length: 20 }, () => scripts.evaluate('return 7', [], []));
      expect(await Promise.all(calls)).toEqual(Array(20).fill(7));
      expect(await fresh.command('INFO', 'commandstats')).toContain('cmdstat_eval:calls=1,');
    });

    it('reloads its scripts after a flush and after a restart', async () => {
      const restarted = await owned(startRedis());
      const own = openTier(restarted.url);
      const { scripts } = abilitiesOf(own.store);
      for (const lose of [() => restarted.command('SCRIPT', 'FLUSH'), () => restarted.restart()]) {
        await own.set('k', 1);
        await scripts.evaluate('return 7', [], []);
        await lose();
        await own.recovered();
        expect([await own.set('k', 2), await scripts.evaluate('return 7', [], [])]).toEqual([
          true,
          7,
        ]);
      }
    });

    it('names a refused port and a wrong password, but not the password', async () => {
      const nowhere = openTier(`redis://:secret@127.0.0.1:${await freePort()}`);
      const locked = await owned(startRedis({ password: 'right' }));
      const wrong = openTier(`redis://:secret@127.0.0.1:${locked.port}`);
      const none = openTier(`redis://127.0.0.1:${locked.port}`);
      const errors = await Promise.all(
        [nowhere, wrong, none].map(({ tier }) => tier.ping().catch((error) => error)),
      );
      expect(errors).toMatchObject([
        { code: 'TIER_UNAVAILABLE', cause: { code: 'ECONNREFUSED' } },
        { code: 'TIER_FORBIDDEN', message: expect.stringContaining('WRONGPASS') },
        { code: 'TIER_FORBIDDEN', message: expect.stringContaining('password') },
      ]);
      expect(inspect(errors, { depth: null })).not.toContain('secret');
    });

    it('is shared by caches, and closed by the last', async () => {
      const link = await openLink(server.port);
      const store = openStore(link.url);
      const [first, second] = [tierOf(store), tierOf(store)];
      const heard = [listen(first.tier.bus), listen(second.tier.bus)];
      await first.set('a', 1);
      expect(link.connections).toBe(2);

      await first.tier.close();
      await expect(first.get('a')).rejects.toMatchObject({ code: 'TIER_CLOSED' });
      await second.set('b', 1);
      await until(() => heard[1].keys().includes('b'));
      expect(heard[0].keys()).not.toContain('b');
      await second.tier.close();
      await until(() => link.connections === 0);
      expect(await tierOf(store).get('a')).toBe(1);
    });

    it("is closed by the store's disconnect(), with its tiers and what they wait for", async () => {
      const link = await openLink(server.port);
      const own = openTier(link.url);
      const heard = listen(own.tier.bus);
      await own.set('k', 1);
      link.freeze();
      const closed = { code: 'TIER_CLOSED' };
      await Promise.all([
        expect(own.get('k')).rejects.toMatchObject(closed),
        own.store.disconnect(),
      ]);
      await expect(own.tier.ping()).rejects.toMatchObject(closed);
      expect(heard.errors).toMatchObject([closed]);
      await link.restore();
      await until(() => link.connections === 0);
    });
  });

  describe('the first use', () => {
    it('waits for the subscription', async () => {
      const link = await openLink(server.port);
      link.subscribers.slow(50);
      const own = openTier(link.url);
      const heard = listen(own.tier.bus);
      await own.get('k');
      expect(heard.states).toEqual(['up']);
    });

    it('goes ahead without a subscription that takes too long, and reports the gap', async () => {
      const link = await openLink(server.port);
      link.subscribers.freeze();
      const own = openTier(link.url, {}, { timeout: 200 });
      const heard = listen(own.tier.bus);
      await own.get('k');
      await link.restore();
      await heard.is('up');
      expect(heard.states).toEqual(['down', 'up']);
    });
  });
});
