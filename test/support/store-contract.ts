// What a cache promises on any store. Each store's test file runs it through `createCache`.
import { randomUUID } from 'node:crypto';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { createCache } from '../../src/index.js';
import type { Store } from '../../src/stores/keyv/index.js';
import { deferred } from './async.js';

export interface Subject {
  /** New store objects, fastest first. Those with the same namespace reach the same shared data. */
  stores(namespace: string): Store[];
  /** Every tier can list its keys. */
  lists?: boolean;
  /** Values keep the types that JSON loses. */
  keepsTypes?: boolean;
  /** The slowest tier lives outside the process. */
  shared?: boolean;
  /** `add` and `increment` hold across processes. */
  atomic?: boolean;
  /** `clear()` is known to remove other namespaces' data too. */
  clearsAll?: boolean;
  /** The longest key that it takes, where that is under 1,000. */
  maxKeyLength?: number;
}

type Cache = ReturnType<typeof createCache>;

const MINUTE = 60_000;

export function storeContract(name: string, subject: Subject): void {
  describe(`the contract on ${name}`, () => {
    const caches: Cache[] = [];
    const errors: unknown[] = [];

    async function open(namespace = randomUUID().slice(0, 8)) {
      // Long, so that a busy machine is not taken for a failing store.
      const cache = createCache({ stores: subject.stores(namespace), storeTimeout: '20s' });
      cache.on('error', (event) => event.source === 'load' || errors.push(event));
      caches.push(cache);
      await cache.ready();
      return { cache, namespace };
    }

    afterEach(async () => {
      vi.useRealTimers();
      await Promise.all(caches.splice(0).map((cache) => cache.disconnect()));
      expect(errors.splice(0)).toEqual([]);
    });

    basics(subject, open);
    lifetimes(open);
    races(open);
    invalidation(subject, open);
    if (subject.shared) sharing(subject, open);
  });
}

type Open = (namespace?: string) => Promise<{ cache: Cache; namespace: string }>;

/** Moves this process's clock alone. A store's own expiry comes later, so ours must decide. */
function passTime(ms: number): void {
  const now = Date.now();
  vi.useFakeTimers({ toFake: ['Date'], now: now + ms });
}

async function keysOf(cache: Pick<Cache, 'keys'>, pattern?: string): Promise<string[]> {
  const keys = [];
  for await (const key of cache.keys(pattern)) keys.push(key);
  return keys.sort();
}

function basics(subject: Subject, open: Open): void {
  it('sets, gets and deletes, one key or many', async () => {
    const { cache } = await open();
    const keys = Array.from({ length: 600 }, (_, at) => `k${at}`);
    await cache.mset(keys.map((key) => ({ key, value: { key } })));
    await cache.set('k1', 'changed');
    await cache.del('k0');
    await cache.mdel(['k2', 'k3', 'absent']);
    const expected = [undefined, 'changed', undefined, undefined];
    expect(await cache.mget(keys)).toEqual([...expected, ...keys.slice(4).map((key) => ({ key }))]);
    expect(await cache.mhas(['k1', 'k2', 'k1'])).toEqual([true, false, true]);
  });

  it('counts falsy values and look-alikes of its own formats as hits', async () => {
    const { cache } = await open();
    const lookAlikes = [':base64:aGk=', { __tierkeep: 1, value: 2 }, { value: 1, expires: 2 }];
    for (const [at, value] of [0, false, '', null, ...lookAlikes].entries()) {
      await cache.set(at, value);
      expect(await cache.wrap(at, () => 'loaded')).toEqual(value);
    }
  });

  it('keeps awkward keys apart, and clears them', async () => {
    const { cache, namespace } = await open();
    const long = 'x'.repeat((subject.maxKeyLength ?? 1000) - 1);
    const keys = ['', 'a', 'A', 'a ', ' a', 'a\0', 'a\r\nb', 'a::b', '{a}', "'%_*", 'é😀'];
    keys.push('__proto__', 'keyv:a', `${namespace}:a`, `${long}1`, `${long}2`);
    await cache.mset(keys.map((key, value) => ({ key, value })));
    expect(await cache.mget(keys)).toEqual([...keys.keys()]);
    if (subject.lists) expect(await keysOf(cache)).toEqual(keys.toSorted());
    await cache.clear();
    expect(await cache.mget(keys)).toEqual(keys.map(() => undefined));
  });

  it('adds, takes and counts as one step each', async () => {
    const { cache } = await open();
    const times = <T>(call: (at: number) => Promise<T>) => Promise.all([1, 2, 3, 4].map(call));
    expect(await times((at) => cache.add('k', at))).toEqual([true, false, false, false]);
    expect(await times(() => cache.take('k'))).toEqual([1, undefined, undefined, undefined]);
    expect(await times(() => cache.increment('n'))).toEqual([1, 2, 3, 4]);
  });

  if (!subject.keepsTypes) return;
  it('keeps the types of values (G8)', async () => {
    const { cache, namespace } = await open();
    const value = {
      at: new Date(5),
      ids: new Set([1n]),
      bytes: new Map([['b', Buffer.from('hi')]]),
      odd: [Number.NaN, undefined, new Float32Array([1.5]), '\ud800'],
    };
    await cache.set('k', value);
    const reader = subject.shared ? (await open(namespace)).cache : cache;
    expect(await reader.get('k')).toStrictEqual(value);
  });
}

function lifetimes(open: Open): void {
  it('expires entries on time, whether the TTL is short or over 30 days', async () => {
    const { cache } = await open();
    const day = 1440 * MINUTE;
    await cache.set('brief', 1, 200);
    await cache.set('long', 2, 40 * day);
    await cache.set('lasting', 3, 0);
    expect(Math.abs(Number(await cache.ttl('long')) - Date.now() - 40 * day)).toBeLessThan(MINUTE);
    passTime(250);
    expect(await cache.mget(['brief', 'long', 'lasting'])).toEqual([undefined, 2, 3]);
    passTime(40 * day);
    expect(await cache.mget(['long', 'lasting'])).toEqual([undefined, 3]);
  });

  it('serves a stale value when the loader fails, but never from get or after del', async () => {
    const { cache } = await open();
    const options = { ttl: MINUTE, staleIfError: '1h' };
    const fail = () => Promise.reject(new Error('The origin is down.'));
    await cache.wrap('k', () => 'old', options);
    passTime(2 * MINUTE);
    expect(await cache.get('k')).toBeUndefined();
    expect(await cache.wrap('k', fail, options)).toBe('old');
    await cache.del('k');
    await expect(cache.wrap('k', fail, options)).rejects.toThrow('The origin is down.');
  });

  it('keeps metadata, a renewed TTL and a remembered absence', async () => {
    const { cache } = await open();
    await cache.set('k', 1, { ttl: MINUTE, metadata: { by: 'me' } });
    await cache.touch('k', '1h');
    await cache.wrap('none', () => undefined, { negativeTtl: '1h' });
    passTime(2 * MINUTE);
    expect(await cache.getEntry('k')).toMatchObject({ value: 1, metadata: { by: 'me' } });
    expect(await cache.wrap('none', () => 'loaded', { negativeTtl: '1h' })).toBeUndefined();
  });
}

function races(open: Open): void {
  it('loads a key once for all its callers (G3)', async () => {
    const { cache } = await open();
    const loader = vi.fn(async () => 'v');
    await Promise.all(Array.from({ length: 20 }, () => cache.wrap('k', loader)));
    expect(await cache.wrap('k', loader)).toBe('v');
    expect(loader).toHaveBeenCalledOnce();
  });

  it.each(['del', 'clear'] as const)('does not store a load that %s overtook (G1)', async (how) => {
    const { cache } = await open();
    const [started, result] = [deferred(), deferred<string>()];
    const load = cache.wrap('k', () => {
      started.resolve();
      return result.promise;
    });
    await started.promise;
    await (how === 'del' ? cache.del('k') : cache.clear());
    result.resolve('old');
    expect(await load).toBe('old');
    await cache.flush();
    expect(await cache.get('k')).toBeUndefined();
  });

  it('lands writes that nobody awaited in call order (G1)', async () => {
    const { cache } = await open();
    await Promise.all([
      ...[cache.set('cleared', 1), cache.clear(), cache.get('set'), cache.set('set', 1)],
      ...[cache.set('set', 2), cache.set('deleted', 1), cache.del('deleted')],
    ]);
    expect(await cache.mget(['cleared', 'set', 'deleted'])).toEqual([undefined, 2, undefined]);
  });
}

function invalidation(subject: Subject, open: Open): void {
  it('drops entries by tag', async () => {
    const { cache } = await open();
    await cache.set('a', 1, { tags: ['x'] });
    await cache.wrap('b', () => 2, { tags: ['x', 'y'] });
    await cache.set('c', 3, { tags: ['y'] });
    expect(await cache.mget(['a', 'b', 'c'])).toEqual([1, 2, 3]);
    await cache.invalidateTags(['x']);
    expect(await cache.mget(['a', 'b', 'c'])).toEqual([undefined, undefined, 3]);
  });

  it('clears one cached function or loader, for every cache, and nothing else', async () => {
    const { cache, namespace } = await open();
    let version = 1;
    const functionsOf = ({ memoize, loader }: Cache) => ({
      one: memoize((_id: number) => version, { name: 'one', tags: (id) => [`id:${id}`] }),
      other: memoize((_id: number) => version, { name: 'other' }),
      rows: loader((ids: number[]) => new Map(ids.map((id) => [id, version])), { name: 'rows' }),
    });
    const { one, other, rows } = functionsOf(cache);
    await Promise.all([one(1), one.prime(0, 2), other(1), rows.get(1), rows.prime(2, 0)]);
    version = 2;
    await Promise.all([one.clear(), rows.clear()]);
    const readers = subject.shared ? [(await open(namespace)).cache, cache] : [cache];
    for (const each of readers.map(functionsOf)) {
      const reads = [each.one(1), each.one(2), each.rows.get(1), each.rows.get(2), each.other(1)];
      expect(await Promise.all(reads)).toEqual([2, 2, 2, 2, 1]);
    }
  });

  if (!subject.lists) {
    it('refuses to delete by prefix, and deletes nothing', async () => {
      const { cache } = await open();
      await cache.set('a:1', 1);
      await expect(cache.deleteByPrefix('a:')).rejects.toMatchObject({ code: 'TIER_UNSUPPORTED' });
      expect(await cache.get('a:1')).toBe(1);
    });
    return;
  }
  it('deletes by prefix, pattern and namespace, taking wildcards of the store literally', async () => {
    const { cache } = await open();
    const kept = ['A_1', 'ab1', 'n:k', 'u:1:age'];
    const doomed = ['a_1', 'a%1', 'a?1', '[a]1', 'u:1:name', 'n*:k'];
    await cache.mset([...kept, ...doomed].map((key) => ({ key, value: 1 })));
    for (const prefix of ['a_', 'a%', 'a?', '[a]']) {
      expect(await cache.deleteByPrefix(prefix)).toBe(1);
    }
    await cache.deleteByPattern('u:*:name');
    await cache.namespace('n*').clear();
    expect(await keysOf(cache)).toEqual(kept);
  });
}

function sharing(subject: Subject, open: Open): void {
  it('shows another cache the entry, and lets no copy outlive it (G2)', async () => {
    const { cache, namespace } = await open();
    await cache.set('k', 'v', MINUTE);
    const { cache: other } = await open(namespace);
    passTime(MINUTE / 2);
    expect(await other.wrap('k', () => 'loaded', '1h')).toBe('v');
    await other.flush();
    passTime(MINUTE / 2 + 1000);
    expect(await other.get('k')).toBeUndefined();
  });

  it("applies one cache's delete, tag invalidation and clear to the shared tier", async () => {
    const { cache, namespace } = await open();
    const seen = async () => (await open(namespace)).cache.mget(['deleted', 'tagged', 'kept']);
    await cache.mset(['deleted', 'kept'].map((key) => ({ key, value: 1 })));
    await cache.set('tagged', 1, { tags: ['t'] });
    expect(await seen()).toEqual([1, 1, 1]);
    await cache.del('deleted');
    await cache.invalidateTags(['t']);
    expect(await seen()).toEqual([undefined, undefined, 1]);
    await cache.clear();
    expect(await seen()).toEqual([undefined, undefined, undefined]);
  });

  if (!subject.clearsAll) {
    it('clears no other namespace', async () => {
      const { cache, namespace } = await open();
      await cache.set('k', 1);
      await (await open(`${namespace.slice(0, -1)}_`)).cache.clear();
      await (await open(`${namespace.slice(0, -1)}*`)).cache.clear();
      expect(await (await open(namespace)).cache.get('k')).toBe(1);
    });
  }

  if (!subject.atomic) return;
  it('adds and counts exactly across caches', async () => {
    const { cache, namespace } = await open();
    const all = [cache, (await open(namespace)).cache, (await open(namespace)).cache];
    expect((await Promise.all(all.map((each) => each.add('k', 1)))).filter(Boolean)).toHaveLength(
      1,
    );
    await Promise.all(
      all.map(async (each) => {
        for (let count = 0; count < 20; count++) await each.increment('n');
      }),
    );
    expect(await (await open(namespace)).cache.get('n')).toBe(60);
  });
}
