import { expect, it } from 'vitest';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { LIMIT_PREFIX, TAG_PREFIX } from '../../../src/tier/keys.js';
import { parsePattern } from '../../../src/tier/pattern.js';
import { until } from '../../support/async.js';
import { acquiring, collect, committing, listen, openTier, uniqueName } from './harness.js';

const AWKWARD_KEYS = ['', 'a', '{a}', '{}', 'a{}b}', '}{', '{', 'x}', '{a}{b}', 'é"\\/\n😀', '*'];
const manyKeys = (count) => Array.from({ length: count }, (_, at) => `k:${at}`);

/** What a tier does on every kind of deployment. `nameFor` gives namespaces that it may use. */
export function tierSuite(target: () => unknown, nameFor = uniqueName) {
  const open = (namespace = nameFor()) => openTier(target(), { namespace });
  const openTwo = (namespace = nameFor()) => [open(namespace), open(namespace)];

  it('answers a probe', async () => {
    const { tier } = open();
    listen(tier.bus);
    await expect(tier.ping()).resolves.toBeUndefined();
  });

  it('reads a batch in order, with repeats and misses', async () => {
    const { tier, pack } = open();
    const keys = manyKeys(tier.maxBatch - 2);
    await tier.apply(keys.map((key) => ({ type: 'set', key, packed: pack(key) })));
    const entries = await tier.read(['none', ...keys, 'k:0']);
    expect(entries.map((entry) => entry?.value)).toEqual([undefined, ...keys, 'k:0']);
  });

  it('applies the operations on one key in order', async () => {
    const { tier, pack, get } = open();
    const outcomes = await tier.apply([
      acquiring('k', 'a'),
      { type: 'set', key: 'k', packed: pack(1) },
      committing('k', 'a', pack(2)),
      { type: 'inspect', key: 'k' },
      { type: 'delete', key: 'k' },
      { type: 'swap', key: 'k', version: undefined, packed: pack(3) },
    ]);
    expect(outcomes).toMatchObject([
      { lease: 'held' },
      true,
      false,
      { entry: { value: 1 } },
      true,
      true,
    ]);
    expect(await get('k')).toBe(3);
  });

  it.each(['', '{tag}', '{', '{}', '}', '{}}', '[*?\\'])(
    'leases, announces and clears any key in a namespace that ends in %j',
    async (ending) => {
      const [a, b] = openTwo(nameFor() + ending);
      const heard = listen(b.tier.bus);
      await heard.is('up');
      for (const key of AWKWARD_KEYS) {
        expect(await a.acquire(key, 'a')).toEqual({ entry: undefined, lease: 'held', guard: 'a' });
        expect(await b.acquire(key, 'b')).toEqual({ entry: undefined, lease: 'busy', holder: 'a' });
        expect(await a.commit(key, 'a', key)).toBe(true);
        expect(await b.acquire(key, 'b')).toMatchObject({ entry: { value: key }, lease: 'none' });
        expect(await b.acquire(key, 'b', 'if-free')).toMatchObject({ lease: 'held' });
      }
      await until(() => heard.keys().length === AWKWARD_KEYS.length);
      expect(heard.keys().sort()).toEqual(AWKWARD_KEYS.toSorted());
      expect(await collect(a.tier.keys(parsePattern('*')))).toEqual(AWKWARD_KEYS.toSorted());

      await collect(a.tier.clear());
      for (const key of AWKWARD_KEYS) {
        expect(await b.commit(key, 'b', 'late')).toBe(false);
        expect(await b.get(key)).toBeUndefined();
      }
    },
  );

  it('lets one of many concurrent swaps win', async () => {
    const tiers = openTwo();
    await tiers[0].set('k', 'first');
    const { version } = await tiers[0].one({ type: 'inspect', key: 'k' });
    const outcomes = await Promise.all(
      Array.from({ length: 20 }, (_, at) => {
        const { one, pack } = tiers[at % 2];
        return one({ type: 'swap', key: 'k', version, packed: pack(at) });
      }),
    );
    expect(outcomes.filter((outcome) => outcome === true)).toHaveLength(1);
    expect(await tiers[1].get('k')).toBe(outcomes.indexOf(true));
  });

  it('deletes by pattern, with the matching leases, and announces it', async () => {
    const [a, b] = openTwo();
    const heard = listen(b.tier.bus);
    await heard.is('up');
    const keys = manyKeys(300);
    await a.tier.apply(keys.map((key) => ({ type: 'set', key, packed: a.pack(1) })));
    await b.acquire('k:new7', 't');
    await b.acquire('k:new8', 't');

    const deleted = await collect(a.tier.deleteMatching(parsePattern('k:*7')));
    // The key that is being loaded holds its guard.
    expect(deleted).toEqual([...keys, 'k:new7'].filter((key) => key.endsWith('7')).sort());
    expect((await a.tier.read(keys)).filter(Boolean)).toHaveLength(270);
    expect([await b.commit('k:new7', 't', 1), await b.commit('k:new8', 't', 1)]).toEqual([
      false,
      true,
    ]);
    await until(() => heard.notices().some(({ pattern }) => pattern?.join('*') === 'k:*7'));
  });

  it('clears entries and tag tokens, but not rate limits or a longer namespace', async () => {
    const namespace = nameFor();
    const [own, other] = [open(namespace), open(`${namespace}:x`)];
    const heard = listen(own.tier.bus);
    await heard.is('up');
    const keys = [...manyKeys(50), `${TAG_PREFIX}t`];
    for (const key of [...keys, `${LIMIT_PREFIX}l`]) await own.set(key, 1);
    await other.set('k', 1);

    await collect(own.tier.clear());
    expect((await own.tier.read(keys)).filter(Boolean)).toEqual([]);
    expect([await own.get(`${LIMIT_PREFIX}l`), await other.get('k')]).toEqual([1, 1]);
    await until(() => heard.notices().some(({ clear }) => clear));
  });

  it('runs scripts on any slot', async () => {
    const { scripts } = abilitiesOf(open().store);
    const source = "return {redis.call('SET', KEYS[1], ARGV[1]).ok, redis.call('GET', KEYS[1])}";
    for (const key of AWKWARD_KEYS) {
      expect(await scripts.evaluate(source, [scripts.fullKey(key)], [key])).toEqual(['OK', key]);
    }
  });

  it("works through Keyv's own methods", async () => {
    const { store, get } = open();
    await Promise.all(manyKeys(5).map((key) => store.set(key, new Set([key]), 60_000)));
    expect(await get('k:1')).toEqual(new Set(['k:1']));
    expect(await store.getMany(['k:2', 'no'])).toEqual([new Set(['k:2']), undefined]);
    expect(await store.delete('k:0')).toBe(true);
    const listed = [];
    for await (const [key] of store.iterator()) listed.push(key);
    expect(listed.sort()).toEqual(['k:1', 'k:2', 'k:3', 'k:4']);
    await store.clear();
    expect(await store.get('k:1')).toBeUndefined();
  });
}
