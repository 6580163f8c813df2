import { describe, expect, it } from 'vitest';
import { keyvStore } from '../../src/index.js';
import { advance } from '../support/caches.js';
import { keysUpTo, useFakeFleet } from '../support/fake-fleet.js';
import { Keyv } from '../support/keyv.js';

const fleet = useFakeFleet();
const keyvOn = (cache, namespace?: string) =>
  new Keyv({ store: keyvStore(cache), ...(namespace && { namespace }) });

/** Lets the shared tier's batches run, which wait for the fake clock. */
async function done<T>(work: Promise<T>): Promise<T> {
  await advance(100);
  return work;
}

async function entriesOf(keyv) {
  const entries: unknown[] = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries;
}

describe('keyvStore', () => {
  it("shares values, and drops another process's copy", async () => {
    const [one, other] = fleet.joinMany(2).map((cache) => keyvOn(cache));
    await done(one.set('k', { n: 1 }));
    expect(await done(other.get('k'))).toEqual({ n: 1 });
    expect(await done(one.delete('k'))).toBe(true);
    expect(await done(other.get('k'))).toBeUndefined();
    expect(await done(one.delete('k'))).toBe(false);
  });

  it("gives an entry the Keyv's TTL, or else the cache's", async () => {
    const cache = fleet.createCache({ ttl: '1m' });
    const keyv = keyvOn(cache);
    expect(
      await keyv.setMany([
        { key: 'short', value: 1, ttl: 1000 },
        { key: 'plain', value: 2 },
      ]),
    ).toEqual([true, true]);
    await advance(1001, 1001);
    expect(await keyv.hasMany(['short', 'plain'])).toEqual([false, true]);
    await advance(60_000, 60_000);
    expect(await keyv.has('plain')).toBe(false);
  });

  it('keeps namespaces apart, whatever their names', async () => {
    const cache = fleet.createCache();
    const names = [undefined, 'a', 'a:b', 'a::b', 'a*', 'ab'];
    const all = names.map((name) => keyvOn(cache, name));
    for (const [at, keyv] of all.entries()) await keyv.set('k', at);
    for (const [at, keyv] of all.entries()) {
      expect((await entriesOf(keyv)).map(([, value]) => value)).toEqual([at]);
      await keyv.clear();
      expect(await entriesOf(keyv)).toEqual([]);
    }
  });

  it("leaves the application's entries and connection alone", async () => {
    const cache = fleet.join();
    const keyv = keyvOn(cache);
    await done(Promise.all([cache.set('k', 'own'), keyv.set('k', 'theirs')]));
    await done(keyv.clear());
    await keyv.disconnect();
    expect(await done(keyv.get('k'))).toBeUndefined();
    expect(await cache.get('k')).toBe('own');
    expect(cache.health().status).toBe('up');
  });

  it('stays within a namespace of the cache, and ignores its rules for values', async () => {
    const cache = fleet.createCache();
    const view = cache.namespace('api', { shouldCache: () => false });
    const keyv = keyvOn(view);
    await keyv.set('k', 1);
    expect(await keyv.get('k')).toBe(1);
    expect(await keyvOn(cache).get('k')).toBeUndefined();
    await view.clear();
    expect(await keyv.get('k')).toBeUndefined();
  });

  it('lists more entries than one read holds', async () => {
    const keyv = keyvOn(fleet.createCache());
    const keys = keysUpTo(250);
    await keyv.setMany(keys.map((key) => ({ key, value: key })));
    expect(new Map(await entriesOf(keyv))).toEqual(new Map(keys.map((key) => [key, key])));
  });

  it('keeps a set that is called after a delete', async () => {
    const keyv = keyvOn(fleet.join());
    await done(keyv.set('k', 1));
    await done(Promise.all([keyv.delete('k'), keyv.set('k', 2)]));
    expect(await done(keyv.get('k'))).toBe(2);
  });

  it('deletes while the shared tier is down, and there when it is back', async () => {
    const cache = fleet.join();
    const keyv = keyvOn(cache);
    await done(keyv.set('k', 1));
    cache.client.connected = false;
    expect(await done(keyv.delete('k'))).toBe(true);
    expect(await done(keyv.get('k'))).toBeUndefined();
    cache.client.restore();
    await advance(10_000, 250);
    expect(await done(keyvOn(fleet.join()).get('k'))).toBeUndefined();
  });

  it.each([undefined, null, new Map(), 'redis://127.0.0.1'])('refuses %s for a cache', (given) => {
    expect(() => keyvStore(given)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  });
});
