// What people do to a cache in their own tests.
import { expect, onTestFinished, test, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { Keyv } from '../../support/keyv.js';
import { faultyKeyv } from '../setup.js';

test("calls end while process.nextTick is held, as by Jest's fake timers", async () => {
  const { nextTick } = process;
  const restore = () => {
    process.nextTick = nextTick;
  };
  onTestFinished(restore);
  const cache = createCache({ stores: [faultyKeyv().keyv] });
  const load = vi.fn((ids) => new Map(ids.map((id) => [id, id * 2])));
  const doubles = cache.loader(load, { name: 'double' });

  process.nextTick = Object.assign(() => {}, { clock: {} });
  await cache.set('a', 1);
  const answers = await Promise.all([cache.get('a'), doubles.get(1), doubles.get(2)]);
  restore();

  expect(answers).toEqual([1, 2, 4]);
  expect(load).toHaveBeenCalledOnce();
});

test('a spy on a Keyv sees no TTL for a value without one, unless the Keyv has a default', async () => {
  const [plain, expiring] = [new Keyv(), new Keyv({ ttl: 1000 })];
  const spies = [plain, expiring].map((keyv) => vi.spyOn(keyv, 'set'));
  await createCache({ stores: [plain] }).set('a', 1);
  await createCache({ stores: [expiring] }).set('a', 1, 0);
  expect(spies.map((spy) => spy.mock.calls)).toEqual([[['a', 1, undefined]], [['a', 1, 0]]]);
});

test('a stub of get answers with { value }', async () => {
  const keyv = new Keyv();
  vi.spyOn(keyv, 'opts' in keyv ? 'get' : 'getRaw').mockResolvedValue({ value: 'stubbed' });
  expect(await createCache({ stores: [keyv] }).get('a')).toBe('stubbed');
});
