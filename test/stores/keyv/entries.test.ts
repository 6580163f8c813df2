import { KeyvGzip } from '@keyv/compress-gzip';
import fc from 'fast-check';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { createEntry } from '../../../src/tier/entry.js';
import { LIMIT_PREFIX, TAG_PREFIX } from '../../../src/tier/keys.js';
import { parsePattern, prefixPattern } from '../../../src/tier/pattern.js';
import fixture from '../../fixtures/formats/keyv-1.json' with { type: 'json' };
import { Keyv, keyvMajor, plainKeyv } from '../../support/keyv.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { FlakyAdapter } from './adapter.js';

beforeEach(() => vi.useFakeTimers({ now: 1000, toFake: ['Date'] }));
afterEach(() => vi.useRealTimers());

const RICH = createEntry({ a: 1 }, 2000, 9000, {
  tags: [['users', 'token']],
  metadata: { by: 'me' },
  sliding: { ttl: 1000, limit: Infinity },
});

describe('the stored form', () => {
  it("is the plain value, with the time left and never the Keyv's default TTL", async () => {
    const keyv = new Keyv({ ttl: 50 });
    const { tier, put } = openTier(keyv);
    await tier.apply([
      put('timed', createEntry('a', 3000)),
      put('lasting', createEntry('b', Infinity)),
      put('capped', createEntry('c', 9000, 2000)),
    ]);
    expect(await keyv.getRaw('timed')).toEqual({ value: 'a', expires: 3000 });
    expect(await keyv.getRaw('lasting')).toEqual({ value: 'b' });
    expect(await keyv.getRaw('capped')).toEqual({ value: 'c', expires: 2000 });
    expect(tier.defaultTtl).toBe(50);
  });

  it('is format 1 where an entry needs a wrapper', async () => {
    const adapter = new FlakyAdapter();
    const { tier, put } = openTier(new Keyv({ store: adapter }));
    await tier.apply([put('k', RICH)]);
    expect([...adapter.rows.values()].map((text) => JSON.parse(text))).toEqual([fixture]);
    adapter.corrupt('k', JSON.stringify(fixture));
    expect(await tier.read(['k'])).toEqual([RICH]);
  });

  it('is read as the Keyv itself reads it', async () => {
    const keyv = new Keyv();
    const { values } = openTier(keyv);
    const text = fc.string({ unit: fc.constantFrom(':', '"', ',', '[', 'a', ':base64:', '\\') });
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        text,
        fc.constantFrom(1, null, Buffer.from('hi')),
        fc.array(tie('value')),
        fc.dictionary(text, tie('value')),
      ),
    }));
    const property = fc.asyncProperty(value, async (stored) => {
      await keyv.set('k', stored);
      expect(await values('k')).toStrictEqual([await keyv.get('k')]);
    });
    await fc.assert(property, { seed: 1, numRuns: 500 });
  });

  it('turns an entry that is already past into a delete', async () => {
    const { tier, put, fill, values } = openTier(new Keyv());
    await fill(['k']);
    expect(await tier.apply([put('k', createEntry(1, 1000))])).toEqual([true]);
    expect(await values('k')).toEqual([undefined]);
  });

  it('is deleted when it is read too late, unless a write may have replaced it', async () => {
    const adapter = new FlakyAdapter();
    const { fill, values } = openTier(new Keyv({ store: adapter }));
    await fill(['a', 'b', 'c', 'd', 'e', 'f'], 10);
    vi.setSystemTime(2000);
    for (const keys of [['a'], ['b', 'c']]) {
      await Promise.all([values(...keys), fill(keys)]);
      expect(await values(...keys)).toEqual(keys);
    }
    await values('d');
    await values('e', 'f');
    expect(adapter.rows.size).toBe(3);
  });

  it('ends at the very millisecond', async () => {
    const { tier, fill, values } = openTier(new Keyv());
    await fill(['k'], 10);
    vi.setSystemTime(1010);
    expect(await values('k')).toEqual([undefined]);
    expect(await collect(tier.keys(prefixPattern('')))).toEqual([]);
  });
});

describe.each([
  ['JSON', () => new Keyv()],
  ['no serializer', () => plainKeyv()],
  ['batch methods', () => new Keyv({ store: new FlakyAdapter() })],
  ...(keyvMajor === 5 ? [['gzip', () => new Keyv({ compression: new KeyvGzip() })]] : []),
])('a Keyv with %s', (_, make) => {
  it('returns what was stored, however falsy or like our own marks', async () => {
    const { tier, put } = openTier(make());
    const marked = [fixture.value, { __tierkeep: 2 }, '__tierkeep:text:1:{"value":1}'];
    const entries = [
      undefined,
      null,
      0,
      '',
      false,
      '\ufeff',
      '\ud800',
      Buffer.from('hi'),
      ...marked,
    ]
      .map((value) => createEntry(value, 5000))
      .concat(RICH, createEntry(undefined, 2000, Infinity));
    const keys = entries.map((_, at) => `k${at}`);
    await tier.apply(entries.map((entry, at) => put(keys[at], entry)));
    expect(await tier.read(keys)).toEqual(entries);
  });

  it('lets the last operation on a key win', async () => {
    const { tier, set, del, values } = openTier(make());
    const batch = [set('a', 1), set('b', 1), del('a'), set('b', 2), del('c'), set('c', 3)];
    expect(await tier.apply(batch)).toEqual(batch.map(() => true));
    expect(await values('a', 'b', 'c', 'b')).toEqual([undefined, 2, 3, 2]);
  });
});

describe('values that a Keyv cannot store', () => {
  const circular = {};
  circular.self = circular;
  const unstorable = expect.objectContaining({ code: 'UNSTORABLE_VALUE' });

  it.each([[circular], [Symbol('s')], [() => 1]])('refuses %o before writing', (value) => {
    expect(() => openTier(new Keyv()).set('k', value)).toThrow(unstorable);
  });

  it("takes what the Keyv's own serializer takes", () => {
    expect(openTier(plainKeyv()).set('k', circular).packed.entry.value).toBe(circular);
    const bigint = () => openTier(new Keyv()).set('k', { n: 1n });
    if (keyvMajor === 6) expect(bigint().packed.bytes).toBeGreaterThan(0);
    else expect(bigint).toThrow(unstorable);
  });

  it('keeps a value that only looks like a wrapper once it is serialized', async () => {
    const { tier, set, values } = openTier(new Keyv());
    await tier.apply([set('k', { toJSON: () => fixture.value })]);
    expect(await values('k')).toEqual([fixture.value]);
  });
});

describe('keys', () => {
  const pieces = fc.constantFrom('ns', ':', '::', ';', '--', '%', '%3A', '\0', ' ', 'a');
  const someKeys = fc.uniqueArray(fc.string({ unit: pieces, maxLength: 4 }));

  it('are kept apart, listed and deleted, whatever the Keyv would do to them', async () => {
    const property = fc.asyncProperty(someKeys, async (keys) => {
      const sanitize = { keys: true };
      const { tier, fill, values } = openTier(new Keyv({ namespace: 'ns', sanitize }));
      await fill(keys);
      expect(await values(...keys)).toEqual(keys);
      expect(await collect(tier.keys(prefixPattern('')))).toEqual(keys.toSorted());
      const doomed = keys.filter((key) => key.startsWith('ns:')).sort();
      expect(await collect(tier.deleteMatching(parsePattern('ns:*')))).toEqual(doomed);
      expect(await values(...keys)).toEqual(keys.map((k) => (doomed.includes(k) ? undefined : k)));
    });
    await fc.assert(property, { seed: 1, examples: [[['', 'a', 'ns:a', 'a;']]] });
  });

  it('are not listed in a store that cannot list them', () => {
    const { tier } = openTier(new FlakyAdapter());
    expect([tier.keys, tier.deleteMatching]).toEqual([undefined, undefined]);
  });
});

describe('clear', () => {
  it('spares limiter state and the other namespaces of a Map, and is announced', async () => {
    const store = new Map();
    const keyv = new Keyv({ store, namespace: 'a' });
    const heard = vi.fn();
    keyv.on('clear', heard);
    const [mine, other] = [keyv, new Keyv({ store, namespace: 'b' })].map(openTier);
    const keys = ['k', 'a:k', `${TAG_PREFIX}t`, `${LIMIT_PREFIX}l`];
    await Promise.all([mine.fill(keys), other.fill(['k'])]);
    await mine.clear();
    expect(await mine.values(...keys)).toEqual([undefined, undefined, undefined, keys[3]]);
    expect(await other.values('k')).toEqual(['k']);
    expect(heard).toHaveBeenCalledOnce();
  });

  it('leaves the keys that are spared at the step that would delete them', async () => {
    for (const start of [
      (tier, spared) => tier.clear(spared),
      (tier, spared) => tier.deleteMatching(prefixPattern(''), spared),
    ]) {
      const { tier, fill, values } = openTier(new Keyv());
      await fill(['a', 'b', `${LIMIT_PREFIX}l`]);
      const written = new Set();
      for await (const _ of start(tier, (key) => written.has(key))) written.add('b');
      expect(await values('a', 'b')).toEqual([undefined, 'b']);
    }
  });

  it('does nothing until its first step', async () => {
    const { tier, fill, values } = openTier(new Keyv());
    await fill(['k']);
    tier.clear();
    expect(await values('k')).toEqual(['k']);
  });
});

describe("the Keyv's own features", () => {
  it('sends an adapter that no test has proven only single calls', async () => {
    const adapter = new FlakyAdapter();
    const { tier, fill, values, del } = openTier(new Keyv({ store: adapter }));
    for (const keys of [['a'], ['a', 'b']]) {
      await fill(keys);
      await values(...keys);
      await tier.apply(keys.map(del));
    }
    expect(adapter.calls.join(' ')).toBe('set get delete set set get get delete delete');
    expect([tier.maxBatch, tier.maxReadBatch]).toEqual([1, 1]);
  });

  it('runs get, set and delete hooks for each key of a batch', async () => {
    const keyv = new Keyv({ store: new FlakyAdapter() });
    const { tier, fill, values, del } = openTier(keyv);
    const hook = (name, handler) =>
      keyvMajor === 6 ? keyv.onHook(name, handler) : keyv.hooks.addHandler(name, handler);
    const deleted = [];
    hook('preSet', (data) => Object.assign(data, { value: `sealed ${data.value}` }));
    hook('postGet', ({ value }) => Object.assign(value, { value: `opened ${value.value}` }));
    hook('preDelete', ({ key }) => deleted.push(key.at(-1)));
    await fill(['a', 'b']);
    expect(await values('a', 'b')).toEqual(['opened sealed a', 'opened sealed b']);
    await tier.apply([del('a'), del('b')]);
    expect(deleted).toEqual(['a', 'b']);
  });

  it('calls the methods of a subclass, private fields and all', async () => {
    class Counting extends Keyv {
      #sets = 0;
      set(key, _value, ttl) {
        return super.set(key, ++this.#sets, ttl);
      }
    }
    const adapter = new FlakyAdapter();
    const { fill, values } = openTier(new Counting({ store: adapter }));
    await fill(['a', 'b']);
    expect(await values('a', 'b')).toEqual([1, 2]);
    adapter.corrupt('a', '{');
    expect(await values('a', 'b')).toEqual(['UNREADABLE_ENTRY', 2]);
  });
});
