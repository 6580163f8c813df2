import { afterEach, describe, expect, it, vi } from 'vitest';
import { StoreThrew } from '../../../src/tier/tier.js';
import { deferred } from '../../support/async.js';
import { Keyv, keyvMajor } from '../../support/keyv.js';
import { openTier } from '../../support/store-contract-tier.js';
import { FlakyAdapter } from './adapter.js';

afterEach(() => vi.useRealTimers());

function open(options = {}) {
  const adapter = new FlakyAdapter();
  const keyv = new Keyv({ store: adapter, ...options });
  return { ...openTier(keyv), adapter, keyv };
}

describe.each([
  ['throw', {}],
  ['emit', {}],
  ['throw', { emitErrors: false }],
  ['emit', { emitErrors: false }],
])('an adapter that fails by %s, under %j', (fault, options) => {
  it.each([[['a']], [['a', 'b']]])('fails every call on %j', async (keys) => {
    const { tier, adapter, fill, del, clear, errors } = open(options);
    adapter.fault = fault;
    const failed = expect.objectContaining({ code: 'TIER_FAILED', cause: adapter.error });
    await expect(tier.read(keys)).rejects.toBe(adapter.error);
    expect(await fill(keys)).toEqual(keys.map(() => failed));
    expect(await tier.apply(keys.map(del))).toEqual(keys.map(() => failed));
    await expect(clear()).rejects.toEqual(failed);
    await expect(tier.ping()).rejects.toBe(adapter.error);
    expect(errors).toEqual([]);

    adapter.fault = undefined;
    expect(await tier.apply(keys.map(del))).toEqual(keys.map(() => true));
    expect(await tier.read(keys)).toEqual(keys.map(() => undefined));
  });
});

it("leaves the user's own calls and listeners as they were", async () => {
  const { adapter, keyv, fill } = open();
  const heard = vi.fn();
  keyv.on('error', heard);
  adapter.fault = 'throw';
  await fill(['k']);
  expect(heard.mock.calls).toEqual([[adapter.error]]);
  expect(await keyv.get('k')).toBeUndefined();
  expect(await keyv.set('k', 1)).toBe(false);
});

it('counts a false from set as a failure', async () => {
  const { adapter, fill } = open();
  adapter.set = async () => false;
  expect(await fill(['k'])).toMatchObject([{ code: 'TIER_FAILED' }]);
});

it("does not blame a write for another key's failure", async () => {
  const { adapter, fill } = open();
  adapter.set = async (key) => {
    if (key.endsWith('bad')) throw adapter.error;
  };
  const outcomes = await Promise.all([fill(['bad']), fill(['good'])]);
  expect(outcomes.flat()).toMatchObject([{ code: 'TIER_FAILED' }, true]);
});

it("passes on what the Keyv's own methods throw", async () => {
  const { tier, keyv, set, del, clear } = open();
  const error = new Error('No.');
  const fail = () => {
    throw error;
  };
  Object.assign(keyv, { set: fail, delete: async () => fail(), clear: fail });
  const outcomes = await tier.apply([set('a', 1), set('b', 1), del('c'), del('d')]);
  for (const outcome of [...outcomes, await clear().catch((thrown) => thrown)]) {
    expect(outcome).toBeInstanceOf(StoreThrew);
    expect(outcome.cause).toBe(error);
  }
});

if (keyvMajor === 5) {
  it('passes on a failed write where the user asked for throwOnErrors', async () => {
    const { adapter, fill } = open({ throwOnErrors: true });
    adapter.fault = 'throw';
    expect((await fill(['k']))[0]).toBeInstanceOf(StoreThrew);
  });
}

it.each([
  'not json',
  '5',
  '[1]',
  '{"someone":"else"}',
  '{"value":1,"expires":"soon"}',
  '{"value":{"__tierkeep":2,"value":1}}',
  '{"value":{"__tierkeep":1,"value":1,"tags":[5]}}',
])('fails the row %s alone', async (text) => {
  const { adapter, fill, values } = open();
  await fill(['bad', 'good']);
  adapter.corrupt('bad', text);
  expect(await values('bad', 'good', 'absent')).toEqual(['UNREADABLE_ENTRY', 'good', undefined]);
  expect(await values('bad')).toEqual(['UNREADABLE_ENTRY']);
});

it('reports an error that belongs to no call', () => {
  const { adapter, errors } = open();
  adapter.emit('error', adapter.error);
  expect(errors).toEqual([adapter.error]);
});

it('fails a ping with the error that is announced while its read hangs', async () => {
  const { tier, adapter } = open();
  adapter.get = () => deferred().promise;
  const ping = tier.ping();
  adapter.emit('error', adapter.error);
  await expect(ping).rejects.toBe(adapter.error);
});

describe('close', () => {
  it('disconnects with the last cache, and takes its one listener away', async () => {
    const { tier, keyv, adapter } = open();
    const second = openTier(keyv);
    expect(keyv.listeners('error')).toHaveLength(1);
    await tier.close();
    await tier.close();
    expect(adapter.calls).toEqual([]);
    await expect(tier.read(['k'])).rejects.toMatchObject({ code: 'TIER_CLOSED' });
    await second.tier.close();
    expect(adapter.calls).toEqual(['disconnect']);
    expect(keyv.listeners('error')).toHaveLength(0);
  });

  it('does not wait for a disconnect that hangs', async () => {
    vi.useFakeTimers();
    const { tier, keyv } = open();
    keyv.disconnect = () => deferred().promise;
    const closing = tier.close();
    await vi.advanceTimersByTimeAsync(1000);
    await expect(closing).resolves.toBeUndefined();
  });
});
