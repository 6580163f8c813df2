import { describe, expect, it, vi } from 'vitest';
import { advance } from '../../support/caches.js';
import { keysUpTo, useFakeFleet } from '../../support/fake-fleet.js';
import { done, instanceOn, now, page } from './setup.js';

const fleet = useFakeFleet();
const start = (options?) => instanceOn(fleet.join(), options);
const head = () => fleet.stored('next:log:head') as number;
const lastRecord = () => `next:log:${head() % 10_000}`;

describe('a revalidation', () => {
  it("reaches another instance's memory and another build, and spares other tags", async () => {
    const [a, b] = [start(), start({ buildId: 'two' })];
    await a.render('/x', page('x', 'one', 'two'));
    await a.render('/y', page('y', 'three'));
    await b.revalidate('two');
    for (const reader of [a, start()]) {
      expect([await reader.html('/x'), await reader.html('/y')]).toEqual([undefined, 'y']);
    }
    await a.render('/x', page('new', 'two'));
    expect(await start().html('/x')).toBe('new');
  });

  it('wins over a render that is under way, if it names one of its tags', async () => {
    const [a, b] = [start(), start()];
    const [endX, endY] = [await a.begin('/x'), await a.begin('/y')];
    await b.revalidate('x');
    // Another request shows the revalidation to the instance before the renders end.
    await a.get('/z');
    await endX(page('x', 'x'));
    await endY(page('y', 'y'));
    expect([await b.html('/x'), await b.html('/y')]).toEqual([undefined, 'y']);
  });

  it('wins over a fetch that Next did not look up first', async () => {
    const a = start();
    await a.get('/');
    const request = a.request();
    await a.revalidate('t');
    await a.get('/');
    await done(request.set('f', { kind: 'FETCH' }, { fetchCache: true, tags: ['t'] }));
    expect(await done(a.request().get('f', { kind: 'FETCH' }))).toBeNull();
  });

  it.each([-600_000, 600_000])('needs no agreement of clocks: %i ms apart', async (skew) => {
    const [a, b] = [start(), start()];
    await a.render('/x', page('old', 't'));
    const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + skew);
    await b.revalidate('t', { expire: 0 });
    clock.mockRestore();
    expect(await a.html('/x')).toBeUndefined();
    await a.render('/x', page('new', 't'));
    expect(await b.html('/x')).toBe('new');
  });

  it('makes an entry stale until its time is up, and does not bring an expired one back', async () => {
    const [a, b] = [start(), start()];
    await a.render('/x', page('x', 'x'), { cacheControl: { revalidate: false, expire: 900 } });
    await a.render('/y', page('y', 'y'));
    await a.revalidate('y');
    await a.revalidate(['x', 'y'], { expire: 10 });
    const stale = await b.get('/x');
    expect(stale).toMatchObject({
      value: { html: 'x' },
      cacheControl: { revalidate: 1, expire: 900 },
    });
    expect(stale.lastModified).toBeLessThan(now() - 1000);
    expect(await b.get('/y')).toBeNull();
    await advance(10_000, 1000);
    expect(await b.get('/x')).toBeNull();
  });

  it('is one record, though Next tells both handlers', async () => {
    const a = start();
    await a.get('/');
    const before = head();
    await done(Promise.all([a.functions.updateTags(['t']), a.request().revalidateTag(['t'])]));
    expect(head()).toBe(before + 1);
    expect(fleet.stored(lastRecord()).changes).toEqual([['t', 0]]);
  });
});

describe('what is lost of the log', () => {
  it('expires what is older than a lost record', async () => {
    const [a, b] = [start(), start()];
    await a.render('/old', page('old', 't'));
    await b.revalidate('t');
    await done(b.cache.del(lastRecord()));
    await b.render('/new', page('new', 't'));
    for (const reader of [a, start()]) {
      expect([await reader.html('/old'), await reader.html('/new')]).toEqual([undefined, 'new']);
    }
  });

  it('takes a record that was only late', async () => {
    const [a, b] = [start(), start()];
    await a.render('/x', page('x', 'x'));
    await b.revalidate('other');
    const record = fleet.stored(lastRecord());
    await done(b.cache.del(lastRecord()));
    expect(await a.html('/x')).toBeUndefined();
    await done(b.cache.set(lastRecord(), record));
    expect(await a.html('/x')).toBe('x');
  });

  it.each(['a read', 'a revalidation'])('expires all when %s finds the head gone', async (by) => {
    const [a, b] = [start(), start()];
    await a.render('/x', page('old', 't'));
    await done(b.cache.del('next:log:head'));
    if (by === 'a revalidation') await b.revalidate('t');
    expect([await a.html('/x'), await b.html('/x')]).toEqual([undefined, undefined]);
    await a.render('/x', page('new', 't'));
    expect(await b.html('/x')).toBe('new');
  });

  it('caches in memory during an outage, and passes a revalidation on afterwards', async () => {
    const [a, b] = [start(), start()];
    await b.render('/x', page('old', 't'));
    a.cache.client.connected = false;
    await a.revalidate('t');
    await a.render('/y', page('y', 'y'));
    expect(await a.html('/y')).toBe('y');
    await a.revalidate('y');
    expect(await a.html('/y')).toBeUndefined();
    a.cache.client.restore();
    await advance(10_000, 250);
    expect([await a.html('/x'), await b.html('/x')]).toEqual([undefined, undefined]);
  });
});

describe('the bounds of the log', () => {
  it('keeps 10,000 records, and no entry from before them', async () => {
    const a = instanceOn(fleet.createCache());
    await a.render('/x', page('x', 'x'));
    for (const tag of keysUpTo(10_000)) await a.functions.updateTags([tag]);
    expect(await a.html('/x')).toBe('x');
    await a.revalidate('one more');
    expect(await a.html('/x')).toBeUndefined();
    let keys = 0;
    for await (const _ of a.cache.keys('next:log:*')) keys++;
    expect(keys).toBe(10_001);
  });

  it('does not take a tag that it had no room for as never revalidated', async () => {
    const a = instanceOn(fleet.createCache());
    await a.render('/x', page('x', 'k0'));
    await a.revalidate(keysUpTo(100_001));
    expect(await a.html('/x')).toBeUndefined();
  });

  it('lasts as long as the entries, and then leaves nothing', async () => {
    const a = instanceOn(fleet.createCache(), { ttl: '10m' });
    await a.get('/');
    await a.revalidate('t');
    await advance(9 * 60_000, 60_000);
    await a.render('/x', page('x'));
    await advance(9 * 60_000, 60_000);
    expect(await a.html('/x')).toBe('x');
    await advance(3 * 60_000, 60_000);
    expect((await a.cache.keys().next()).done).toBe(true);
  });
});
