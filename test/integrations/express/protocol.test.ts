import { fileURLToPath } from 'node:url';
import { describe, expect, it, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { serve, stopClock, VERSIONS } from './harness.js';

const FILE = fileURLToPath(import.meta.url);
const MODIFIED = 'Thu, 01 Jan 2026 00:00:00 GMT';

describe.each(VERSIONS)('HTTP semantics on %s', (_, express) => {
  async function route(options = {}, respond = (res) => res.send('hello')) {
    const site = await serve(express);
    const handler = vi.fn((_req, res) => void respond(res));
    site.app.get('/', cacheResponse(site.cache, options), handler);
    return { ...site, handler };
  }

  it('reports age and time left, until the response expires', async () => {
    const advance = stopClock();
    const { send } = await route({ ttl: '1m' });
    expect((await send('/')).headers['cache-status']).toBe('tierkeep; fwd=uri-miss');
    advance(12_000);
    expect((await send('/')).headers).toMatchObject({
      age: '12',
      'x-cache': 'HIT',
      'cache-status': 'tierkeep; hit; ttl=48',
    });
    advance(48_000);
    expect((await send('/')).cache).toBe('MISS');
  });

  it('answers 304 from the cache', async () => {
    const { send, handler } = await route({}, (res) =>
      res.set('Last-Modified', MODIFIED).send('x'),
    );
    const { etag } = (await send('/')).headers;
    const statusFor = async (headers) => (await send('/', headers)).status;
    const answer = await send('/', { 'if-none-match': `"a,b", ${etag.slice(2)}` });
    expect(answer).toMatchObject({ status: 304, text: '', headers: { etag } });
    expect(answer.headers).not.toHaveProperty('content-type');
    expect(await statusFor({ 'if-modified-since': MODIFIED })).toBe(304);
    expect(await statusFor({ 'if-modified-since': 'Wed, 31 Dec 2025 00:00:00 GMT' })).toBe(200);
    expect(await statusFor({ 'if-modified-since': 'soon' })).toBe(200);
    expect(await statusFor({ 'if-none-match': '"x"', 'if-modified-since': MODIFIED })).toBe(200);
    expect(handler).toHaveBeenCalledOnce();
  });

  it('makes an ETag for a response that has none', async () => {
    const { send } = await route({}, (res) => res.end('plain'));
    await send('/');
    const { etag } = (await send('/')).headers;
    expect((await send('/', { 'if-none-match': etag })).status).toBe(304);
  });

  it.each([
    ['send', (res) => res.send('hello')],
    ['sendFile', (res) => res.sendFile(FILE, { dotfiles: 'allow' })],
  ])('answers a conditional miss with 304, and stores the whole of %s', async (_, respond) => {
    const { cache, send } = await route({}, respond);
    const { headers, text } = await send('/');
    await cache.clear();
    const conditional = await send('/', { 'if-none-match': headers.etag });
    expect(conditional).toMatchObject({ status: 304, cache: 'MISS', text: '' });
    const hit = await send('/');
    expect(hit).toMatchObject({ status: 200, cache: 'HIT', text });
    expect(hit.headers['content-type']).toBe(headers['content-type']);
  });

  it('leaves ranges and If-Match to the handler', async () => {
    const { send } = await route({}, (res) => res.sendFile(FILE, { dotfiles: 'allow' }));
    for (const verdict of ['MISS', 'HIT']) {
      expect(await send('/', { range: 'bytes=0-5' })).toMatchObject({
        status: 206,
        text: 'import',
      });
      expect((await send('/', { 'if-match': '"other"' })).status).toBe(412);
      expect(await send('/')).toMatchObject({ status: 200, cache: verdict });
    }
  });

  it('answers HEAD from a stored GET, and never stores one', async () => {
    const { send } = await route();
    expect(await send('/', {}, 'HEAD')).toMatchObject({ cache: 'MISS', text: '' });
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: 'hello' });
    const headers = { 'content-length': '5' };
    expect(await send('/', {}, 'HEAD')).toMatchObject({ cache: 'HIT', text: '', headers });
  });

  it.each([
    ['where there is none', (res) => res.send('x'), 'private, max-age=5', 'HIT'],
    [
      'never over the handler’s',
      (res) => res.set('Cache-Control', 'max-age=1').end(),
      'max-age=1',
      'HIT',
    ],
    ['never on an error', (res) => res.sendStatus(404), undefined, 'MISS'],
  ])('adds Cache-Control %s', async (_, respond, expected, second) => {
    const { send } = await route({ cacheControl: 'private, max-age=5' }, respond);
    for (const verdict of ['MISS', second]) {
      const { cache, headers } = await send('/');
      expect([cache, headers['cache-control']]).toEqual([verdict, expected]);
    }
  });

  it.each([
    { 'cache-control': 'no-cache' },
    { 'cache-control': 'max-age=0' },
    { pragma: 'no-cache' },
  ])('reloads for %j only if that is allowed', async (reload) => {
    let runs = 0;
    const allowReload = (req) => req.get('admin') === 'yes';
    const { send } = await route({ allowReload }, (res) => res.json(++runs));
    await send('/');
    expect(await send('/', reload)).toMatchObject({ cache: 'HIT', text: '1' });
    expect(await send('/', { ...reload, admin: 'yes' })).toMatchObject({
      text: '2',
      headers: { 'cache-status': 'tierkeep; fwd=request' },
    });
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '2' });
  });

  it('ignores no-cache by default', async () => {
    const { send } = await route();
    await send('/');
    expect((await send('/', { 'cache-control': 'no-cache' })).cache).toBe('HIT');
  });
});
