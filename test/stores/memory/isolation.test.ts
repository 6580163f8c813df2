import { createServer, globalAgent } from 'node:http';
import axios from 'axios';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { MemoryCache } from '../../../src/stores/memory/index.js';
import { anyValue, exactly, Money, Point, samples } from '../codec/samples.js';

function roundTrip(options, value) {
  const cache = new MemoryCache(options);
  cache.set('k', value);
  return cache.get('k');
}

const deep = () => Array.from({ length: 50_000 }).reduce((inner) => [inner], []);

it('keeps references by default', () => {
  const value = {};
  expect(roundTrip({}, value)).toBe(value);
});

describe('clone', () => {
  const copy = (value) => roundTrip({ clone: true }, value);

  it.each(Object.entries(samples))('keeps %s', (_, value) => {
    expect(exactly(copy(value))).toBe(exactly(value));
  });

  it('keeps arbitrary values', () => {
    fc.assert(
      fc.property(anyValue, (value) => exactly(copy(value)) === exactly(value)),
      { seed: 1, numRuns: 500 },
    );
  });

  it('keeps prototypes', () => {
    class Rows extends Array {}
    class Failure extends Error {}
    const value = [new Point(), Rows.of(1, 2), new Failure('no'), new URL('http://localhost/')];
    const copied = copy(value);
    expect(copied).toStrictEqual(value);
    expect(copied.filter((item) => value.includes(item))).toEqual([]);
  });

  it('isolates the writer and each reader, metadata too', () => {
    const make = () => ({ bytes: Buffer.from('a'), map: new Map([[1, [1]]]), point: new Point() });
    const spoil = ({ bytes, map, point }) => [
      bytes.fill(0),
      map.get(1).pop(),
      point.seen.setTime(9),
    ];
    const cache = new MemoryCache({ clone: true });
    const [value, metadata] = [make(), make()];
    cache.set('k', value, { metadata });
    for (const each of [value, metadata, cache.get('k'), cache.getEntry('k').metadata]) spoil(each);
    expect(cache.getEntry('k')).toStrictEqual({ value: make(), metadata: make(), ttl: Infinity });
  });

  it('copes with cycles and depth', () => {
    const value = { deep: deep() };
    value.self = value;
    const copied = copy(value);
    expect([copied.self === copied, copied.deep === value.deep]).toEqual([true, false]);
  });

  it('does not fill the holes of an array', () => {
    const copied = copy(Object.assign([1], { [2 ** 31]: 2 }));
    expect(Object.values(copied)).toEqual([1, 2]);
    expect(copied.length).toBe(2 ** 31 + 1);
  });

  it('makes a frozen value changeable again', () => {
    expect(copy(roundTrip({ freeze: true }, new Set([1]))).add(2).size).toBe(2);
  });

  it.each([[new Money(1n)], [Promise.resolve()], [new WeakMap()]])(
    'refuses %o, which it cannot copy, and keeps the old value',
    (part) => {
      const cache = new MemoryCache({ clone: true });
      cache.set('k', 'old');
      const refusal = expect.objectContaining({ code: 'UNSTORABLE_VALUE' });
      expect(() => cache.set('k', { part })).toThrow(refusal);
      expect(cache.get('k')).toBe('old');
    },
  );
});

describe('freeze', () => {
  it('reaches into objects, Maps and Sets', () => {
    const value = { list: [{}], map: new Map([[{}, {}]]), set: new Set([{}]) };
    expect(roundTrip({ freeze: true }, value)).toBe(value);
    const parts = [value, value.list[0], ...[...value.map][0], ...value.set];
    expect(parts.every(Object.isFrozen)).toBe(true);
    expect(() => value.map.set(1, 1)).toThrow(TypeError);
    expect(() => value.set.clear()).toThrow(TypeError);
  });

  it("freezes an axios response's data, and leaves its connection working", async () => {
    const server = createServer((_req, res) => res.end('{"list":[1]}'));
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    const ask = () => axios.get(`http://127.0.0.1:${server.address().port}`, { proxy: false });
    try {
      const response = roundTrip({ freeze: true }, await ask());
      const parts = [response.data.list, response.request, globalAgent];
      expect(parts.map(Object.isFrozen)).toEqual([true, false, false]);
      expect((await ask()).data).toEqual({ list: [1] });
    } finally {
      server.close();
    }
  });

  it('freezes entities, and stops at the services that they refer to', () => {
    class Pool {
      stats = { uses: 0 };
      use() {
        return ++this.stats.uses;
      }
    }
    const [pool, registry] = [new Pool(), {}];
    class User {
      address = {};
      at = new Point();
      pool = pool;
      [Symbol('registry')] = registry;
      greet() {}
    }
    const live = { env: process.env, globalThis, headers: new Headers(), Math };
    const [user] = roundTrip({ freeze: true }, [new User(), live]);
    expect([user, user.address, user.at].every(Object.isFrozen)).toBe(true);
    expect([pool, registry, ...Object.values(live)].some(Object.isFrozen)).toBe(false);
    expect(pool.use()).toBe(1);
  });

  it('copes with Buffers, patterns, cycles, depth and a second write', () => {
    const value = { bytes: Buffer.from('a'), pattern: /a/g, map: new Map(), deep: deep() };
    value.map.set('self', value);
    roundTrip({ freeze: true }, value);
    expect(roundTrip({ freeze: true }, value).pattern.test('a')).toBe(true);
  });
});
