import compression from 'compression';
import cookieSession from 'cookie-session';
import { describe, expect, it, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { deferred } from '../../support/async.js';
import { joined, serve, stopClock, times, VERSIONS } from './harness.js';

const NOW = Date.UTC(2030, 0, 1);
const date = (seconds) => new Date(NOW + seconds * 1000).toUTCString();
const control = (value) => ({ 'Cache-Control': value });

describe.each(VERSIONS)("ttl: 'headers' on %s", (_, express) => {
  /** The body counts the handler's runs. The cache's own defaults must play no part. */
  async function route(headers, options = {}, ...later) {
    const advance = stopClock();
    vi.setSystemTime(NOW);
    const site = await serve(express, { ttl: '1d', staleWhileRevalidate: '1d' });
    const handler = vi.fn((_req, res) => res.set(headers).end(`${handler.mock.calls.length}`));
    site.app.use(cacheResponse(site.cache, { ttl: 'headers', ...options }), ...later, handler);
    const fail = () => handler.mockImplementation((_req, res) => res.sendStatus(503));
    return { ...site, handler, fail, advance };
  }

  it.each([
    [control('max-age=10'), 10],
    [control('MAX-AGE="10", proxy-revalidate'), 10],
    [control('max-age=100, s-maxage=10'), 10],
    [control('x="a, max-age=100", max-age=10, must-revalidate'), 10],
    [{ Expires: date(10) }, 10],
    [{ Expires: date(10).toUpperCase() }, 10],
    [{ Expires: 'Tuesday, 01-Jan-30 00:00:10 GMT' }, 10],
    [{ Expires: 'Tue Jan  1 00:00:10 2030' }, 10],
    [{ Expires: date(-5), ...control('max-age=10') }, 10],
    [{ Age: '4', ...control('max-age=10') }, 6],
    [{ Date: date(-3), ...control('max-age=10') }, 7],
    [{ 'Last-Modified': date(-100) }, 10],
  ])('keeps %j fresh for %i s', async (headers, seconds) => {
    const { send, advance } = await route(headers);
    await send('/');
    advance(seconds * 1000 - 1);
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '1' });
    advance(1);
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '2' });
  });

  it.each([
    {},
    control('public'),
    control('max-age=0'),
    control('max-age=-1'),
    control('max-age=soon'),
    control('s-maxage=0, max-age=10'),
    control('max-age=10, private'),
    control('max-age=10, no-cache'),
    { Expires: '0' },
    { Expires: '3600' },
    { Expires: 'Thu, 18 Aug 2050 02:01:18 UTC' },
    { Expires: 'Thu, 18 Aug 2050 02:01:18 +0000' },
    { Expires: 'Thu 18 Aug 2050 02:01:18 GMT' },
    { Expires: 'Thu, 18  Aug  2050 02:01:18 GMT' },
    { Expires: 'Thu, 18-Aug-2050 02:01:18 GMT' },
    { Expires: 'Thu, 18 Aug 2050 2:01:18 GMT' },
    { Expires: 'Thu, 18 Aug 50 02:01:18 GMT' },
    { Expires: 'Thu, 31 Feb 2050 02:01:18 GMT' },
    { Expires: 'Thursday, 18-Aug-90 02:01:18 GMT' },
    { Expires: '', 'Last-Modified': date(-100) },
    { Age: '11', ...control('max-age=10') },
    { 'Set-Cookie': 'a=1', ...control('public, max-age=10') },
  ])('does not store %j', async (headers) => {
    const { send } = await route(headers);
    await send('/');
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '2' });
  });

  it.each([
    [404, control('max-age=10'), 'HIT'],
    [302, control('max-age=10'), 'HIT'],
    [410, { 'Last-Modified': date(-100) }, 'HIT'],
    [403, { 'Last-Modified': date(-100) }, 'MISS'],
    [499, control('max-age=10, must-understand'), 'MISS'],
    [500, control('max-age=10'), 'MISS'],
  ])('gives status %i with %j a %s', async (status, headers, cache) => {
    const { send, handler } = await route({});
    handler.mockImplementation((_req, res) => res.status(status).set(headers).end());
    await send('/');
    expect(await send('/')).toMatchObject({ status, cache });
  });

  it('neither reads nor stores for a request that says no-store', async () => {
    const { send } = await route(control('max-age=10'));
    expect((await send('/', control('no-store'))).cache).toBe('BYPASS');
    expect((await send('/')).cache).toBe('MISS');
  });

  it('serves stale and refreshes for as long as stale-while-revalidate says', async () => {
    const { cache, send, advance } = await route(control('s-maxage=1, stale-while-revalidate=10'));
    await send('/');
    advance(5000);
    const refreshed = new Promise((resolve) => cache.once('refresh', resolve));
    expect((await send('/')).headers['cache-status']).toBe('tierkeep; hit; ttl=-4');
    await refreshed;
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '2' });
    advance(11_000);
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '3' });
  });

  it.each([
    ['max-age=1, stale-if-error=10', {}, 200],
    ['max-age=1', { staleIfError: '10s' }, 200],
    ['max-age=1, stale-if-error=2', { staleIfError: '10s' }, 503],
    ['max-age=1', {}, 503],
    ['max-age=1, must-revalidate, stale-if-error=10, stale-while-revalidate=10', {}, 503],
    ['max-age=1, proxy-revalidate', { staleIfError: '10s', staleWhileRevalidate: '10s' }, 503],
  ])('after a failure, answers "%s" and %j with %i', async (value, options, status) => {
    const { send, advance, fail } = await route(control(value), options);
    await send('/');
    advance(5000);
    fail();
    expect([(await send('/')).status, (await send('/')).status]).toEqual([status, status]);
    advance(6000);
    expect((await send('/')).status).toBe(503);
  });

  it('runs the handler once for the requests that find a response expired', async () => {
    const { cache, send, advance, handler } = await route(control('max-age=1'));
    await send('/');
    advance(2000);
    const gate = deferred();
    handler.mockImplementation((_req, res) => {
      gate.promise.then(() => res.set(control('max-age=1')).end('new'));
    });
    const answers = Promise.all(times(3, async () => (await send('/')).text));
    await joined(cache, 2);
    gate.resolve();
    expect(await answers).toEqual(['new', 'new', 'new']);
    expect(handler).toHaveBeenCalledTimes(2);
  });

  it.each([
    ['ETag', '"v1"', 'if-none-match'],
    ['Last-Modified', date(-9), 'if-modified-since'],
  ])('renews a response by its %s when the handler answers 304', async (name, value, condition) => {
    const first = { ...control('max-age=1'), [name]: value, 'X-Kept': 'a', 'X-Changed': 'a' };
    const { send, advance, handler } = await route(first);
    await send('/');
    advance(2000);
    handler.mockImplementation((req, res) => {
      res.set({ ...control('max-age=10'), 'X-Changed': 'b' });
      res.status(req.get(condition) === value ? 304 : 500).end();
    });
    const headers = { 'x-kept': 'a', 'x-changed': 'b', [name.toLowerCase()]: value };
    expect(await send('/')).toMatchObject({ status: 200, text: '1', headers });
    advance(9000);
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '1', headers });
    advance(2000);
    expect((await send('/', { [condition]: value })).status).toBe(304);
    expect(handler).toHaveBeenCalledTimes(3);
  });

  it("renews what Express's own ETag finds unchanged, also behind compression", async () => {
    const { send, advance, handler } = await route({}, {}, compression());
    const page = 'word '.repeat(1000);
    handler.mockImplementation((_req, res) => res.set(control('max-age=1')).send(page));
    const ask = () => send('/', { 'accept-encoding': 'gzip' });
    const { bytes } = await ask();
    advance(2000);
    const headers = { 'content-encoding': 'gzip', 'content-type': 'text/html; charset=utf-8' };
    expect(await ask()).toMatchObject({ status: 200, cache: 'MISS', bytes, headers });
    expect(await ask()).toMatchObject({ status: 200, cache: 'HIT', bytes, headers });
    expect((await send('/')).text).toBe(page);
  });

  it('gives the cookie of a 304 to its own client alone', async () => {
    const headers = { ...control('max-age=1'), ETag: '"v1"' };
    const { send, advance, handler } = await route(headers, {}, cookieSession({ secret: 's' }));
    await send('/');
    advance(2000);
    handler.mockImplementationOnce((req, res) => {
      req.session.seen = true;
      res.status(304).end();
    });
    const own = await send('/');
    expect([own.text, own.headers['set-cookie']?.length]).toEqual(['1', 2]);
    const other = await send('/');
    expect([other.cache, other.headers['set-cookie']]).toEqual(['MISS', undefined]);
  });

  it('drops every variant of a URL that is written, and the URLs that the answer names', async () => {
    const { send, handler } = await route({ ...control('max-age=60'), Vary: 'Lang' });
    const reads = [['/a', { lang: 'en' }], ['/a', { lang: 'fr' }], ['/b'], ['/c']];
    const verdicts = async () => {
      const found = [];
      for (const read of reads) found.push((await send(...read)).cache);
      return found.join(' ');
    };
    await verdicts();
    handler.mockImplementationOnce((_req, res) => res.sendStatus(400));
    await send('/a', {}, 'PUT');
    expect(await verdicts()).toBe('HIT HIT HIT HIT');
    handler.mockImplementationOnce((_req, res) => {
      res.set({ Location: 'b', 'Content-Location': 'http://other.test/c' }).sendStatus(201);
    });
    await send('/a', { authorization: 'x' }, 'PUT');
    expect(await verdicts()).toBe('MISS MISS MISS HIT');
  });

  it.each(['headers', '1m'])('adds to an Age from upstream, with ttl %s', async (ttl) => {
    const { send, advance } = await route({ ...control('max-age=100'), Age: '30' }, { ttl });
    expect((await send('/')).headers.age).toBe('30');
    advance(5000);
    expect(await send('/')).toMatchObject({ cache: 'HIT', headers: { age: '35' } });
  });
});
