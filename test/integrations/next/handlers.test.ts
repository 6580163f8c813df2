import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { nextHandlers } from '../../../src/integrations/next/index.js';
import { deferred } from '../../support/async.js';
import { advance, watch } from '../../support/caches.js';
import { useFakeFleet } from '../../support/fake-fleet.js';
import { removeFolder, temporaryFolder } from '../../support/servers/process.js';
import { useWarnings } from '../../support/warnings.js';
import { done, instanceOn, now, PAGE, page, result } from './setup.js';

const fleet = useFakeFleet();
const warnings = useWarnings();
const start = (options?) => instanceOn(fleet.join(), options);
const coded = (code: string) => expect.objectContaining({ code });

afterEach(() => vi.unstubAllEnvs());

describe('cacheHandler', () => {
  it('gives back segments, lifetime and a missing page, and its own headers each time', async () => {
    const [a, b] = [start(), start()];
    const value = { ...page('x', 't'), segmentData: new Map([['/_tree', Buffer.from('tree')]]) };
    const cacheControl = { revalidate: 60, expire: 600 };
    await a.render('/x', value, { cacheControl });
    await a.render('/none', null);
    delete (await b.get('/x')).value.headers['x-next-cache-tags'];
    expect(await b.get('/x')).toEqual({ value, cacheControl, lastModified: expect.any(Number) });
    expect(await b.get('/none')).toMatchObject({ value: null });
  });

  it("judges fetched data by the reader's tags, and shares it between builds", async () => {
    const [a, b] = [start(), start({ buildId: 'two' })];
    const fetched = (context) => done(b.request().get('f', { kind: 'FETCH', ...context }));
    await a.render('f', { kind: 'FETCH', revalidate: 3600 }, { fetchCache: true });
    await a.revalidate('_N_T_/gone');
    await a.revalidate('later', {});
    expect(await fetched({ softTags: ['_N_T_/gone'] })).toBeNull();
    expect((await fetched({ softTags: ['_N_T_/kept'] })).lastModified).toBeGreaterThan(
      now() - 60_000,
    );
    expect((await fetched({ tags: ['later'] })).lastModified).toBeLessThan(now() - 3_600_000);
  });

  it('keeps builds apart by their id and their deployment', async () => {
    const folder = temporaryFolder('next');
    onTestFinished(() => removeFolder(folder));
    const serverDistDir = join(folder, 'server');
    mkdirSync(serverDistDir);
    const cache = fleet.createCache();
    const requestOf = (id: string, deployment: string) => {
      writeFileSync(join(folder, 'BUILD_ID'), id);
      vi.stubEnv('NEXT_DEPLOYMENT_ID', deployment);
      return new (nextHandlers(cache).cacheHandler)({ serverDistDir });
    };
    const first = requestOf('one', 'blue');
    await first.get('/x', PAGE);
    await first.set('/x', page('x'), {});
    expect(await requestOf('two', 'blue').get('/x', PAGE)).toBeNull();
    expect(await requestOf('one', 'green').get('/x', PAGE)).toBeNull();
    expect(await requestOf('one', 'blue').get('/x', PAGE)).not.toBeNull();
    const lost = new (nextHandlers(cache).cacheHandler)({ serverDistDir: join(folder, 'a/b') });
    await expect(lost.get('/x', PAGE)).rejects.toEqual(coded('INVALID_OPTION'));
  });

  it('drops the old page when the new one cannot be stored', async () => {
    const a = start();
    await a.render('/x', page('old'));
    a.cache.onHook('beforeSet', () => {
      throw new Error('Refused');
    });
    await a.render('/x', page('new'));
    expect(await a.html('/x')).toBeUndefined();
    expect(warnings).toEqual([expect.stringContaining('Refused')]);
  });
});

describe("the handler of 'use cache'", () => {
  it('gives a new stream each time, with the times and tags', async () => {
    const [a, b] = [start(), start()];
    await a.call('k', 'text', { tags: ['t'] });
    expect([await b.text('k'), await b.text('k')]).toEqual(['text', 'text']);
    const times = { stale: 30, revalidate: 60, expire: 600 };
    expect(await b.functions.get('k', [])).toMatchObject({ tags: ['t'], ...times });
    await done(a.functions.updateTags(['t'], { expire: 60 }));
    expect(await done(b.functions.get('k', []))).toMatchObject({ revalidate: -1 });
  });

  it('judges the soft tags of each reader', async () => {
    const a = start();
    await a.call('k', 'text');
    await a.revalidate('_N_T_/a');
    expect(await a.functions.getExpiration(['_N_T_/a'])).toBe(Infinity);
    expect([await a.text('k', ['_N_T_/a']), await a.text('k', ['_N_T_/b'])]).toEqual([
      undefined,
      'text',
    ]);
  });

  it('lets a revalidation during the call win', async () => {
    const [a, b] = [start(), start()];
    await a.text('k');
    const entry = result('old', { tags: ['t'] });
    await b.revalidate('t');
    await a.text('other');
    await done(a.functions.set('k', Promise.resolve(entry)));
    expect(await b.text('k')).toBeUndefined();
  });

  it('makes a get wait for a pending set', async () => {
    const a = start();
    await a.text('k');
    const pending = deferred();
    void a.functions.set('k', pending.promise);
    const reading = watch(a.functions.get('k', []));
    await advance(100);
    expect(reading.done).toBe(false);
    pending.resolve(result('text'));
    await advance(100);
    expect(await new Response(reading.value.value).text()).toBe('text');
  });

  const partial = (end) =>
    new ReadableStream({ start: (stream) => stream.enqueue(Buffer.from('half')), pull: end });
  it.each([
    ['is rejected', () => Promise.reject(new Error('No'))],
    ['fails part way', async () => result('', { value: partial((s) => s.error(new Error('No'))) })],
    ['never ends', async () => result('', { value: partial(() => {}) })],
    ['expires at once', async () => result('text', { expire: 0 })],
  ])('stores nothing of a result that %s', async (_, make) => {
    const a = start();
    await a.text('k');
    const writing = a.functions.set('k', make());
    const reading = a.functions.get('k', []);
    await advance(61_000, 1000);
    expect(await Promise.all([writing, reading])).toEqual([undefined, undefined]);
  });

  it('warns of a result past maxBodyBytes, and drops the old one', async () => {
    const a = start({ maxBodyBytes: 4 });
    await a.call('k', 'four');
    expect(await a.text('k')).toBe('four');
    await a.call('k', 'fives');
    expect(await a.text('k')).toBeUndefined();
    expect(warnings).toEqual([expect.stringContaining('maxBodyBytes')]);
  });
});

describe('nextHandlers', () => {
  it('makes one cache, on first use, however often it is loaded', async () => {
    const make = vi.fn(() => fleet.createCache());
    const [one, other] = [1, 2].map(() => instanceOn(make, { namespace: 'loaded twice' }));
    expect(make).not.toHaveBeenCalled();
    await one.render('/x', page('x'));
    expect(await other.html('/x')).toBe('x');
    expect(make).toHaveBeenCalledOnce();
  });

  it('caches in memory alone during a build', async () => {
    vi.stubEnv('NEXT_PHASE', 'phase-production-build');
    const make = vi.fn();
    const worker = instanceOn(make, { buildId: undefined });
    await worker.render('/x', page('x'));
    expect(await worker.html('/x')).toBe('x');
    expect(make).not.toHaveBeenCalled();
  });

  it("uses the cache outside the render's context", async () => {
    const [render, a, seen] = [new AsyncLocalStorage(), start(), new Set()];
    for (const hook of ['beforeGet', 'beforeSet']) {
      a.cache.onHook(hook, () => void seen.add(render.getStore()));
    }
    await render.run('prerender', () => a.call('k', 'text'));
    expect([...seen]).toEqual([undefined]);
  });

  it('misses on a cache that is turned off', async () => {
    const a = instanceOn(fleet.createCache({ enabled: false }));
    await a.render('/x', page('x'));
    await a.revalidate('t');
    expect(await a.get('/x')).toBeNull();
  });

  it('reads the stored form', async () => {
    const cache = fleet.createCache();
    const fixture = JSON.parse(
      readFileSync('test/fixtures/formats/next-1.json', 'utf8'),
      (_, part) =>
        typeof part === 'string' && part.startsWith(':base64:')
          ? Buffer.from(part.slice(8), 'base64')
          : part,
    );
    for (const [key, value] of Object.entries(fixture)) await cache.set(key, value);
    const a = instanceOn(cache);
    expect((await a.get('/kept')).value.segmentData.get('/_tree')).toEqual(Buffer.from('hi'));
    expect(await a.get('/expired')).toBeNull();
    expect(await a.request().get('abc', { kind: 'FETCH' })).toMatchObject({
      value: { revalidate: 60 },
    });
    expect(await a.functions.get('k', [])).toMatchObject({ revalidate: -1 });
    expect(await a.text('k')).toBe('hi');
  });

  it.each([{ tll: 1 }, { ttl: 0 }, { namespace: '' }, { buildId: 7 }, { maxBodyBytes: 0 }])(
    'refuses the options %o',
    (options) => {
      expect(() => nextHandlers(fleet.createCache(), options)).toThrow(coded('INVALID_OPTION'));
    },
  );

  it('refuses what is no cache', async () => {
    expect(() => nextHandlers({})).toThrow(coded('INVALID_ARGUMENT'));
    const { useCacheHandler } = nextHandlers(async () => fleet.createCache());
    await expect(useCacheHandler.get('k', [])).rejects.toEqual(coded('INVALID_ARGUMENT'));
  });
});
