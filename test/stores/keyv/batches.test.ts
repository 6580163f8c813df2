import { expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { Keyv, keyvMajor } from '../../support/keyv.js';
import { openTier } from '../../support/store-contract-tier.js';

const GET_MANY = keyvMajor === 6 ? 'getManyRaw' : 'getMany';

it("calls a Map-backed Keyv's batch methods for mget and mset, and delete for mdel", async () => {
  const keyv = new Keyv();
  const spies = [GET_MANY, 'setMany', 'delete'].map((method) => vi.spyOn(keyv, method));
  const cache = createCache({ stores: [keyv] });
  await cache.mset(['b', 'a'].map((key) => ({ key, value: key })));
  expect(await cache.mget(['a', 'absent', 'b'])).toEqual(['a', undefined, 'b']);
  await cache.mdel(['a', 'b']);
  expect(spies.map((spy) => spy.mock.calls.map(([first]) => first))).toEqual([
    [['a', 'absent', 'b']],
    [['b', 'a'].map((key) => ({ key, value: key }))],
    ['a', 'b'],
  ]);
});

it('passes on what a replaced batch method throws', async () => {
  const keyv = new Keyv();
  const error = new Error('No.');
  vi.spyOn(keyv, 'setMany').mockRejectedValue(error);
  const list = ['a', 'b'].map((key) => ({ key, value: 1 }));
  await expect(createCache({ stores: [keyv] }).mset(list)).rejects.toBe(error);
});

it('calls a spy on a batch method for one key only if the call was a batch call', async () => {
  const keyv = new Keyv();
  const { tier, set } = openTier(keyv);
  const spies = ['getMany', GET_MANY, 'setMany'].map((method) => vi.spyOn(keyv, method)).slice(1);
  for (const isBatchCall of [false, true]) {
    await tier.apply([set('a', 1)], undefined, isBatchCall);
    await tier.read(['a'], isBatchCall);
    for (const spy of spies) expect(spy).toHaveBeenCalledTimes(Number(isBatchCall));
  }
});

if (keyvMajor === 5) {
  it('fails alone a value that the serializer refuses in a batch', async () => {
    const serialize = (data) => {
      if (data.value === 'bad') throw new Error('No.');
      return JSON.stringify(data);
    };
    const { fill, values } = openTier(new Keyv({ serialize }));
    expect(await fill(['good', 'bad'])).toEqual([true, expect.any(Error)]);
    expect(await values('good', 'bad')).toEqual(['good', undefined]);
  });
}
