import { describe, expect, it } from 'vitest';
import { until } from '../../support/async.js';
import { acquiring, listen, openTier } from './harness.js';

/** Each move in the table of a lease's states, in both places that a lease can be kept. */
export function leaseSuite(server) {
  const open = () => openTier(server().url);
  const nameOf = ({ store }, key) => `${store.namespace}::${key}`;
  const namesIn = async (own) => (await server().command('KEYS', nameOf(own, '*'))).sort();

  describe.each([
    ['an absent key', false, 'first'],
    ['a stored entry', true, 'if-free'],
  ])('of %s', (_name, isStored, mode) => {
    /** `a` has the turn. `home` is the key that holds the lease. */
    async function held(ttl = 60_000) {
      const own = open();
      if (isStored) await own.set('k', 'old');
      const before = await namesIn(own);
      expect(await own.acquire('k', 'a', mode, ttl)).toMatchObject({ lease: 'held', guard: 'a' });
      const added = (await namesIn(own)).filter((name) => !before.includes(name));
      expect(added).toHaveLength(1);
      return Object.assign(own, { home: added[0], before });
    }
    async function lapsed() {
      const own = await held();
      if (isStored) await server().command('DEL', own.home);
      else await own.renew('k', 'a', 0);
      return own;
    }

    it('are renewed, released and committed by their loads only', async () => {
      const own = await held();
      const text = await server().command('GET', own.home);
      const stranger = { key: 'k', token: 'x', guard: 'x', beside: isStored, life: 1 };
      expect([
        await own.one({ type: 'renew', ...stranger, ttl: 1 }),
        await own.one({ type: 'release', ...stranger, openFor: 0 }),
        await own.commit('k', 'x', 1),
        await server().command('GET', own.home),
      ]).toEqual([false, false, false, text]);
      await server().command('PEXPIRE', own.home, 10_000);
      expect(await own.renew('k', 'a')).toBe(true);
      expect(await server().command('PTTL', own.home)).toBeGreaterThan(100_000);
      expect(await own.acquire('k', 'b', mode)).toMatchObject({ lease: 'busy', holder: 'a' });
      expect([await own.release('k', 'a'), await namesIn(own)]).toEqual([true, own.before]);
    });

    it('pass to another load when the holder falls silent', async () => {
      const own = await held(50);
      await until(async () => (await own.acquire('k', 'b', mode)).lease === 'held');
      expect(await own.acquire('k', 'c', mode)).toMatchObject({ lease: 'busy', holder: 'b' });
      await own.renew('k', 'a');
      expect(await own.acquire('k', 'c', mode)).toMatchObject({ lease: 'busy', holder: 'b' });
    });

    it('are granted again, and counted once, when a take is repeated', async () => {
      const own = await held();
      const repeat = { ...acquiring('k', 'a', mode), isRepeat: true };
      expect(await own.one(repeat)).toMatchObject({ lease: 'held', guard: 'a' });
      expect([await own.release('k', 'a'), await namesIn(own)]).toEqual([true, own.before]);
    });

    it('are not brought back by a first try that lands after its repeat and a write', async () => {
      const own = open();
      const write = () => (isStored ? own.set('k', 'new') : own.one({ type: 'delete', key: 'k' }));
      await write();
      const { guard } = await own.one({ ...acquiring('k', 'a', mode), isRepeat: true });
      await write();
      await own.one(acquiring('k', 'a', mode));
      expect(await own.commit('k', 'a', 'old', { guard })).toBe(false);
    });

    it('answer a repeated commit as they did the first', async () => {
      const own = await held();
      const packed = own.pack('new');
      for (const _ of [1, 2]) expect(await own.commit('k', 'a', '', { packed })).toBe(true);
    });

    it('can be stolen', async () => {
      const own = await held();
      expect(await own.acquire('k', 'new', 'steal')).toMatchObject({ lease: 'held' });
      expect(await own.commit('k', 'a', 1)).toBe(false);
      expect(await own.commit('k', 'new', 2, { forced: true })).toBe(true);
      expect([await own.get('k'), await namesIn(own)]).toEqual([2, [nameOf(own, 'k')]]);
    });

    it('delete the key, and say so, when a forced commit is refused', async () => {
      const own = await held();
      const heard = listen(own.tier.bus);
      await heard.is('up');
      await own.acquire('k', 'forced', 'steal');
      await server().command('DEL', own.home);
      const refused = await own.commit('k', 'forced', 2, { forced: true, version: undefined });
      expect([refused, await namesIn(own)]).toEqual([false, []]);
      await until(() => heard.keys().includes('k'));
    });

    it('let the later of two forced loads store', async () => {
      const own = await held();
      for (const token of ['early', 'late']) await own.acquire('k', token, 'steal');
      expect(await own.commit('k', 'early', 1, { forced: true })).toBe(false);
      expect([await own.commit('k', 'late', 2, { forced: true }), await own.get('k')]).toEqual([
        true,
        2,
      ]);
    });

    it.each(['set', 'delete', 'swap'])('end at a %s', async (type) => {
      const own = await held();
      const { version } = await own.one({ type: 'inspect', key: 'k' });
      await own.one({ type, version, key: 'k', packed: own.pack(1) });
      expect([await own.renew('k', 'a'), await own.commit('k', 'a', 2)]).toEqual([false, false]);
    });

    it('store a load whose turn has lapsed', async () => {
      const own = await lapsed();
      expect([await own.commit('k', 'a', 'new'), await own.get('k')]).toEqual([true, 'new']);
    });

    it.each([
      ['a delete', (own) => server().command('DEL', nameOf(own, 'k'))],
      ['a set', (own) => own.set('k', 'old', 70_000)],
      ['a forced load', (own) => own.acquire('k', 'forced', 'steal')],
    ])('refuse it after %s, also if another load has begun', async (_write, write) => {
      const own = await lapsed();
      await write(own);
      await own.acquire('k', 'next', 'share');
      expect(await own.commit('k', 'a', 'new')).toBe(false);
    });

    it('are shared while the turn is open, and the first commit ends that', async () => {
      const own = await held();
      await own.release('k', 'a', 60_000);
      for (const token of ['b', 'c', 'd']) {
        expect(await own.acquire('k', token, mode)).toMatchObject({ lease: 'shared' });
      }
      await own.release('k', 'b', 60_000);
      expect(await own.commit('k', 'c', 'c')).toBe(true);
      expect(await own.commit('k', 'd', 'd')).toBe(false);
      expect(await namesIn(own)).toEqual([nameOf(own, 'k')]);
    });

    it('last no longer than an open turn, if no load has a share', async () => {
      const own = await held();
      await own.release('k', 'a', 5000);
      expect(await server().command('PTTL', own.home)).toBeLessThanOrEqual(5000);
    });

    it('leave nothing behind when the last load ends', async () => {
      const own = await held();
      await own.acquire('k', 'b', 'share');
      await own.release('k', 'a');
      expect(await server().command('EXISTS', own.home)).toBe(1);
      await own.release('k', 'b');
      expect(await namesIn(own)).toEqual(own.before);
    });
  });

  it('leave the bytes of a stored entry alone', async () => {
    const own = open();
    await own.set('k', 'x'.repeat(700));
    const look = () =>
      Promise.all(
        [['GET'], ['MEMORY', 'USAGE']].map((ask) => server().command(...ask, nameOf(own, 'k'))),
      );
    const before = await look();
    for (const mode of ['if-free', 'share', 'steal']) await own.acquire('k', mode, mode);
    expect(await look()).toEqual(before);
  });

  it.each(['set', 'delete', 'swap'])('of a stored entry outlive a quiet %s', async (type) => {
    const own = open();
    await own.set('k', 'old');
    const { version } = await own.acquire('k', 't', 'if-free');
    const quiet = { skipPublish: true, keepsLeases: true };
    expect(await own.one({ type, version, key: 'k', packed: own.pack(1), ...quiet })).toBe(true);
    expect(await own.commit('k', 't', 2)).toBe(true);
  });

  it('hold up a lookup that looks for them, when the entry has gone during its reload', async () => {
    const own = open();
    await own.set('k', 'old');
    await own.acquire('k', 'refresh', 'if-free');
    await server().command('DEL', nameOf(own, 'k'));
    expect(await own.acquire('k', 'b')).toMatchObject({ lease: 'busy', holder: 'refresh' });
    expect(await own.commit('k', 'refresh', 'new')).toBe(true);
  });

  it('publish a load of an absent key only if someone waits for it', async () => {
    const own = open();
    const heard = listen(own.tier.bus);
    await heard.is('up');
    for (const key of ['alone', 'awaited']) await own.acquire(key, 't');
    await own.acquire('awaited', 'waiter');
    expect(await own.commit('alone', 't', 1, { replaces: false })).toBe('filled');
    expect(await own.commit('awaited', 't', 1, { replaces: false })).toBe(true);
    await until(() => heard.keys().length > 0);
    expect(heard.keys()).toEqual(['awaited']);
  });
}
