import type { Cache } from 'cache-manager';
import fc from 'fast-check';

export const KEYS = ['a', 'b', 'user:1'];

const maybe = <T>(arbitrary: fc.Arbitrary<T>) => fc.option(arbitrary, { nil: undefined, freq: 3 });
const key = fc.constantFrom(...KEYS);
const keys = fc.array(key, { maxLength: 4 });
const defined = fc.oneof(
  fc.constantFrom(0, false, '', null, ':colon'),
  fc.integer(),
  fc.record(
    { id: fc.nat(), list: fc.array(fc.string(), { maxLength: 2 }) },
    { noNullPrototype: true },
  ),
);
const value = fc.option(defined, { nil: undefined, freq: 10 });
// TTLs end in 1 and waits in 00, so no call falls on the very millisecond of an expiry, at which
// Keyv still gives the value and tierkeep no longer does.
const ttl = maybe(fc.constantFrom(0, 301, 1001, 5001));
const storeTtl = maybe(fc.constantFrom(501, 2001));
const threshold = maybe(fc.constantFrom(0, 250, 850));

export const setups = fc.record({
  storeTtls: fc.array(storeTtl, { minLength: 1, maxLength: 2 }),
  options: fc.record({
    ttl,
    refreshThreshold: threshold,
    refreshAllStores: maybe(fc.boolean()),
    nonBlocking: maybe(fc.boolean()),
    cacheId: maybe(fc.constant('shop')),
  }),
});

const call = <Method extends string, Fields extends object>(
  method: Method,
  fields: { [Name in keyof Fields]: fc.Arbitrary<Fields[Name]> },
) => fc.record<Fields>(fields).map((given) => ({ method, ...(given as Fields) }));

const wrap = call('wrap', {
  key,
  value,
  ttl,
  threshold,
  form: fc.constantFrom('positional', 'options', 'raw'),
  functions: fc.boolean(),
  fails: fc.integer({ min: 0, max: 7 }).map((roll) => roll === 0),
}).map((given) => ({ ...given, raw: given.form === 'raw' }));

export const calls = fc.oneof(
  { weight: 8, arbitrary: wrap },
  { weight: 5, arbitrary: call('wait', { ms: fc.constantFrom(100, 200, 600, 1500) }) },
  { weight: 3, arbitrary: call('set', { key, value, ttl }) },
  { weight: 3, arbitrary: call('get', { key }) },
  { weight: 3, arbitrary: call('evict', { key }) },
  call('mget', { keys }),
  call('ttl', { key }),
  call('mset', { list: fc.array(fc.record({ key, value: defined, ttl }), { maxLength: 4 }) }),
  call('del', { key }),
  call('mdel', { keys }),
  call('clear', {}),
);

type Call = typeof calls extends fc.Arbitrary<infer Each> ? Each : never;

/** Makes the call, and notes in `loads` each time that its loader runs. */
export async function perform(cache: Cache, call: Call, loads: string[]): Promise<unknown> {
  switch (call.method) {
    case 'wrap': {
      const loader = async () => {
        loads.push(call.key);
        if (call.fails) throw new Error('The origin is down');
        return call.value;
      };
      const given = (ms: number | undefined) => (call.functions ? () => ms as number : ms);
      const options = { ttl: given(call.ttl), refreshThreshold: given(call.threshold) };
      if (call.raw) return cache.wrap(call.key, loader, { ...options, raw: true });
      if (call.form === 'options') return cache.wrap(call.key, loader, options);
      return cache.wrap(call.key, loader, options.ttl, options.refreshThreshold);
    }
    case 'set':
      return cache.set(call.key, call.value, call.ttl);
    case 'mset':
      return cache.mset(call.list);
    case 'get':
    case 'ttl':
    case 'del':
      return cache[call.method](call.key);
    case 'mget':
    case 'mdel':
      return cache[call.method](call.keys);
    case 'clear':
      return cache.clear();
    default:
      throw new Error(`${call.method} is not a method`);
  }
}
