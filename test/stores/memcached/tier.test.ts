import { randomUUID } from 'node:crypto';
import { afterAll, afterEach, beforeAll, expect, it, vi } from 'vitest';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { LIMIT_PREFIX, TAG_PREFIX } from '../../../src/tier/keys.js';
import fixture from '../../fixtures/formats/memcached-1.json' with { type: 'json' };
import { startMemcached } from '../../support/servers.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { ask } from './ask.js';

describeWith('memcached', 'the memcached tier', () => {
  let server;
  beforeAll(async () => {
    server = await startMemcached();
  });
  afterAll(() => server.stop());
  afterEach(() => vi.useRealTimers());

  /** Each call has its own connection, as another process would. */
  function open(namespace = randomUUID(), options = {}) {
    const store = memcachedStore(server.address, { namespace, ...options });
    return { ...openTier(store), store, namespace };
  }
  const plant = (key, text) => ask(server, `set ${key} 0 0 ${Buffer.byteLength(text)}\r\n${text}`);

  it('holds any key apart from every other', async () => {
    const { fill, values, tier, del } = open();
    const long = 'x'.repeat(1000);
    const keys = ['', 'a', 'a ', ' a', 'a\r\nflush_all', 'a\0', 'é', '😀', long, `${long}y`];
    keys.push('generation', '#generation', ...[212, 213, 214].map((n) => 'k'.repeat(n)));
    await fill(keys);
    expect(await values(...keys)).toEqual(keys);
    await tier.apply([del(long)]);
    expect(await values(long, `${long}y`)).toEqual([undefined, `${long}y`]);
  });

  it('applies operations on one key in order, also as its first batch', async () => {
    const { tier, set, del, swap, values } = open();
    const outcomes = await tier.apply([
      ...[set('a', 1), del('a'), set('b', 1), set('b', 2)],
      ...[set('c', 1), swap('c', undefined, 2), del('c'), swap('c', undefined, 3)],
    ]);
    expect(outcomes).toEqual([true, true, true, true, true, false, true, true]);
    expect(await values('a', 'b', 'c')).toEqual([undefined, 2, 3]);
  });

  it('expires to the millisecond, and has the server drop the item soon after', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const { fill, values, namespace } = open();
    await fill(['k'], 300);
    expect(await ask(server, `mg ${namespace}:k t`)).toMatch(/^HD t[12]\b/);
    vi.advanceTimersByTime(299);
    expect(await values('k')).toEqual(['k']);
    vi.advanceTimersByTime(1);
    expect(await values('k')).toEqual([undefined]);
  });

  it.each([30, 31, 365, 365_000])('keeps an entry whose TTL is %i days', async (days) => {
    const { fill, values, namespace } = open();
    await fill(['k'], days * 86_400_000);
    expect(await values('k')).toEqual(['k']);
    const left = Number((await ask(server, `mg ${namespace}:k t`)).slice(4));
    if (days === 365_000) expect(left).toBe(-1);
    else expect(Math.abs(left - days * 86_400)).toBeLessThan(60);
  });

  it('clears for every process at once, and nothing else on the server', async () => {
    const mine = open();
    const peer = open(mine.namespace);
    const stranger = open(`${mine.namespace}:sub`);
    await peer.fill(['k', `${TAG_PREFIX}t`, `${LIMIT_PREFIX}l`]);
    await stranger.fill(['k']);
    await mine.clear();
    const left = await peer.values('k', `${TAG_PREFIX}t`, `${LIMIT_PREFIX}l`);
    expect(left).toEqual([undefined, undefined, `${LIMIT_PREFIX}l`]);
    expect(await stranger.values('k')).toEqual(['k']);
  });

  it('keeps the write of a process that has not heard of a clear', async () => {
    const mine = open();
    const peer = open(mine.namespace);
    await peer.fill(['old']);
    await mine.clear();
    await mine.fill(['a']);
    await peer.fill(['b']);
    expect(await mine.values('old', 'a', 'b')).toEqual([undefined, 'a', 'b']);
  });

  it('does not let a write that is still on its way undo a later delete or clear', async () => {
    const first = open();
    await Promise.all([first.fill(['k']), first.tier.apply([first.del('k')])]);
    expect(await first.values('k')).toEqual([undefined]);
    const second = open();
    await Promise.all([second.fill(['k']), second.clear()]);
    expect(await second.values('k')).toEqual([undefined]);
  });

  it('misses, and brings nothing back, when the generation is evicted', async () => {
    const { fill, values, clear, namespace } = open();
    await fill(['cleared']);
    await clear();
    await fill(['live']);
    expect(await ask(server, `delete ${namespace}#generation`)).toBe('DELETED');
    await fill(['new']);
    expect(await values('cleared', 'live', 'new')).toEqual([undefined, undefined, 'new']);
  });

  it('lets one of many racing swaps win, over an absent, cleared or live item', async () => {
    const { namespace, clear, inspect } = open();
    const racers = [1, 2, 3, 4].map(() => open(namespace));
    const winners = async (version) => {
      const all = racers.map(({ tier, swap }, at) => tier.apply([swap('k', version, at)]));
      return (await Promise.all(all)).flat().filter((outcome) => outcome !== false);
    };
    expect(await winners(undefined)).toEqual([true]);
    await clear();
    expect(await inspect('k')).toEqual({ entry: undefined, version: undefined });
    expect(await winners(undefined)).toEqual([true]);
    expect(await winners((await inspect('k')).version)).toEqual([true]);
  });

  it('deletes by swap only the version that was seen', async () => {
    const { tier, fill, swap, inspect, values } = open();
    await fill(['k']);
    const old = (await inspect('k')).version;
    await fill(['k']);
    expect(await tier.apply([swap('k', old)])).toEqual([false]);
    expect(await tier.apply([swap('k', (await inspect('k')).version)])).toEqual([true]);
    expect(await values('k')).toEqual([undefined]);
  });

  it('fails a foreign or corrupt item alone', async () => {
    const { fill, values, namespace } = open();
    await fill(['good']);
    await plant(`${namespace}:foreign`, 'hello');
    await plant(`${namespace}#generation`, '0123456789abcdef');
    await plant(`${namespace}:corrupt`, '0123456789abcdef {');
    await fill(['good']);
    const results = await values('foreign', 'corrupt', 'good');
    expect(results).toEqual(['UNREADABLE_ENTRY', 'UNREADABLE_ENTRY', 'good']);
  });

  it('stores an entry of the largest size under the longest key, and refuses more', async () => {
    const { tier, set, values, namespace } = open();
    const key = 'k'.repeat(249 - namespace.length);
    const value = 'x'.repeat(1_047_552 - '{"value":""}'.length);
    expect(await tier.apply([set(key, value)])).toEqual([true]);
    expect((await values(key))[0]).toHaveLength(value.length);
    expect(() => set(key, `${value}x`)).toThrow(/maxEntryBytes/);
  });

  it('fails alone an item that the server finds too large, and drops the old one', async () => {
    const { tier, set, fill, values } = open(undefined, { maxEntryBytes: 5_000_000 });
    await fill(['big']);
    const outcomes = await tier.apply([set('big', 'x'.repeat(2_000_000)), set('small', 1)]);
    expect(outcomes).toMatchObject([{ code: 'VALUE_TOO_LARGE' }, true]);
    expect(await values('big', 'small')).toEqual([undefined, 1]);
  });

  it('reads items in format 1', async () => {
    for (const [key, text] of Object.entries(fixture)) await plant(key, text);
    const results = await open('my shop').values('plain', 'with space', 'cleared');
    expect(results).toEqual([{ a: 1 }, new Date(0), undefined]);
  });

  it('is a Keyv that shares its entries with the tier', async () => {
    const { store, values } = open();
    await store.set('a', 2n, 60_000);
    expect(await values('a')).toEqual([2n]);
    expect(await store.getMany(['a', 'b'])).toEqual([2n, undefined]);
    await store.clear();
    await store.disconnect();
    expect(await store.has('a')).toBe(false);
  });
});
