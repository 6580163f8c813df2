import { once } from 'node:events';
import { Readable } from 'node:stream';
import { describe, expect, it, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { until } from '../../support/async.js';
import { joined, serve, stopClock, times, VERSIONS } from './harness.js';

describe.each(VERSIONS)('concurrent misses on %s', (_, express) => {
  /** A first request whose response the test writes, and three waiters. Later runs answer at once. */
  async function stampede(options = {}) {
    const site = await serve(express);
    const runs = [];
    site.app.get('/', cacheResponse(site.cache, options), (_req, res) => {
      if (runs.push(res) > 1) res.send('later');
    });
    const first = site.start('/');
    await until(() => runs.length === 1);
    const waiters = Promise.all(times(3, () => site.send('/')));
    await joined(site.cache, 3);
    const texts = waiters.then((all) => all.map(({ text }) => text));
    return { ...site, runs, res: runs[0], first, waiters, texts };
  }
  const LATER = ['later', 'later', 'later'];

  it('run the handler once, and stream to the first client meanwhile', async () => {
    const advance = stopClock();
    const { runs, res, first, waiters } = await stampede();
    res.write('one ');
    const [response] = await once(first, 'response');
    expect(String(await once(response, 'data'))).toBe('one ');
    advance(5);
    res.end('two');
    for (const { text, headers } of await waiters) {
      expect([text, headers['cache-status']]).toEqual(['one two', 'tierkeep; fwd=miss; collapsed']);
    }
    expect(runs).toHaveLength(1);
  });

  it.each(['before', 'after'])(
    'elect another when the first aborts %s its headers',
    async (when) => {
      const { runs, res, first, texts, send } = await stampede();
      if (when === 'after') res.write('half');
      first.destroy();
      expect(await texts).toEqual(LATER);
      res.end('too late');
      expect(await send('/')).toMatchObject({ cache: 'HIT', text: 'later' });
      expect(runs).toHaveLength(2);
    },
  );

  it.each([404, 503])('run it themselves after a %i', async (status) => {
    const { res, texts } = await stampede();
    res.status(status).write('never ends');
    expect(await texts).toEqual(LATER);
  });

  it.each([
    ['passes maxBodyBytes', { maxBodyBytes: 8 }, (res) => res.write('123456789')],
    ['declares more', { maxBodyBytes: 8 }, (res) => res.set('Content-Length', '9').flushHeaders()],
    ['outlasts maxBodyTime', { maxBodyTime: 20 }, (res) => res.write('drip')],
    ['is refused by shouldCache', { shouldCache: () => false }, (res) => res.write('no')],
  ])('stop waiting for a response that %s', async (_, options, begin) => {
    const { res, texts } = await stampede(options);
    begin(res);
    expect(await texts).toEqual(LATER);
    expect(res.writableEnded).toBe(false);
  });

  it('are not paced by a first client that does not read', async () => {
    const { res, first, waiters } = await stampede({ maxBodyBytes: 2 ** 25 });
    first.on('response', (response) => response.pause());
    Readable.from(times(384, () => Buffer.alloc(2 ** 16))).pipe(res);
    for (const { bytes } of await waiters) expect(bytes.length).toBe(384 * 2 ** 16);
    expect(res.writableFinished).toBe(false);
  });

  it('leave backpressure as it is past maxBodyBytes', async () => {
    const { res, texts } = await stampede({ maxBodyBytes: 2 ** 17 });
    expect(times(3, () => res.write(Buffer.alloc(2 ** 16)))).toEqual([true, true, false]);
    await texts;
  });

  it('do not store a response that began before an invalidation', async () => {
    const { cache, res, texts, send } = await stampede({ tags: ['t'] });
    await cache.invalidateTags(['t']);
    res.send('old');
    await texts;
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: 'later' });
  });

  it('get a 503 past the timeout, while the first gets its response', async () => {
    const { res, first, waiters } = await stampede({ timeout: 1000 });
    expect((await waiters).map(({ status }) => status)).toEqual([503, 503, 503]);
    res.send('slow');
    expect((await once(first, 'response'))[0].statusCode).toBe(200);
  });

  it('get a 503 when the queue of a concurrency limit is full', async () => {
    const { app, cache, start, send } = await serve(express);
    const handler = vi.fn();
    app.use(cacheResponse(cache, { concurrency: { limit: 1, queue: 0 } }), handler);
    app.use((error, _req, res, _next) => res.send(error.code));
    start('/one');
    await until(() => handler.mock.calls.length === 1);
    expect(await send('/two')).toMatchObject({ status: 503, text: 'LOAD_QUEUE_FULL' });
  });

  it('do not run the handler for a waiter that has gone', async () => {
    const { app, cache, start, send } = await serve(express);
    const [seen, runs] = [[], []];
    app.use((_req, res, next) => seen.push(res) && next());
    app.get('/', cacheResponse(cache), (_req, res) => runs.push(res));
    const first = send('/');
    await until(() => runs.length === 1);
    const waiter = start('/');
    await joined(cache, 1);
    waiter.destroy();
    await once(seen[1], 'close');
    runs[0].sendStatus(404);
    await first;
    expect(runs).toHaveLength(1);
  });
});
