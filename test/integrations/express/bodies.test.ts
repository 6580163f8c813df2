import { createReadStream, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { describe, expect, it, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { plainKeyv } from '../../support/keyv.js';
import { serve, stopClock, VERSIONS } from './harness.js';

const FILE = fileURLToPath(import.meta.url);
const BINARY = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));

const WRITERS = {
  json: [(res) => res.json({ name: 'Zoë' }), '{"name":"Zoë"}'],
  'send with text': [(res) => res.send(':base64:aGk='), ':base64:aGk='],
  'send with bytes': [(res) => res.send(BINARY), BINARY],
  'an empty end': [(res) => res.end(), ''],
  'end with a callback': [(res) => res.end(() => undefined), ''],
  'mixed chunks': [
    (res) => {
      res.write('é');
      res.write('e9', 'hex');
      res.write(new Uint8Array([0, 1, 2]).subarray(1), () => undefined);
      res.end('é', 'latin1');
    },
    Buffer.from([0xc3, 0xa9, 0xe9, 1, 2, 0xe9]),
  ],
  'one buffer used twice': [
    (res) => {
      const chunk = Buffer.from('a');
      res.write(chunk, () => res.end(chunk.fill('b')));
    },
    'ab',
  ],
  flushHeaders: [
    (res) => {
      res.flushHeaders();
      setImmediate(() => res.end('late'));
    },
    'late',
  ],
  pipe: [(res) => createReadStream(FILE, { highWaterMark: 512 }).pipe(res), readFileSync(FILE)],
  pipeline: [(res) => pipeline(Readable.from(['a', 'b']), res), 'ab'],
  sendFile: [(res) => res.sendFile(FILE, { dotfiles: 'allow' }), readFileSync(FILE)],
};

describe.each(VERSIONS)('what cacheResponse stores on %s', (_, express) => {
  it.each(Object.entries(WRITERS))('a body written by %s', async (_, [write, expected]) => {
    const { app, cache, send } = await serve(express);
    const handler = vi.fn((_req, res) => void write(res));
    app.get('/', cacheResponse(cache), handler);
    const [first, second] = [await send('/'), await send('/')];
    expect([first.cache, second.cache]).toEqual(['MISS', 'HIT']);
    expect([first.bytes, second.bytes]).toEqual([Buffer.from(expected), Buffer.from(expected)]);
    expect(second.headers['content-type']).toBe(first.headers['content-type']);
    expect(second.headers['content-length']).toBe(`${first.bytes.length}`);
    expect(handler).toHaveBeenCalledOnce();
  });

  it.each(Object.entries(WRITERS))('a refresh written by %s', async (_, [write, expected]) => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const handler = vi.fn((_req, res) => void write(res));
    handler.mockImplementationOnce((_req, res) => res.send('old'));
    app.get('/', cacheResponse(cache, { ttl: '1s', staleWhileRevalidate: '1m' }), handler);
    await send('/');
    advance(2000);
    const refreshed = new Promise((resolve) => cache.once('refresh', resolve));
    expect(await send('/')).toMatchObject({ cache: 'STALE', text: 'old' });
    await refreshed;
    expect(await send('/')).toMatchObject({ cache: 'HIT', bytes: Buffer.from(expected) });
  });

  it.each([
    ['an object', [{ 'X-Part': ['a', 'b'] }]],
    ['a message and an object', ['Fine', { 'X-Part': ['a', 'b'] }]],
    ['a flat list', [['X-Part', 'a', 'X-Part', 'b']]],
  ])('headers given to writeHead as %s', async (_, args) => {
    const { app, cache, send } = await serve(express);
    app.get('/', cacheResponse(cache), (_req, res) => res.writeHead(200, ...args).end('x'));
    expect((await send('/')).headers['x-part']).toBe('a, b');
    expect(await send('/')).toMatchObject({ cache: 'HIT', headers: { 'x-part': 'a, b' } });
  });

  it('status 200 only, unless others are listed', async () => {
    const { app, cache, send } = await serve(express);
    const handler = (req, res) => res.status(Number(req.params.status)).end();
    app.get('/usual/:status', cacheResponse(cache), handler);
    app.get('/listed/:status', cacheResponse(cache, { statuses: [204, 404] }), handler);
    const twice = async (path) => (await send(path)) && send(path);
    for (const status of [201, 204, 301, 404, 500]) {
      expect(await twice(`/usual/${status}`)).toMatchObject({ status, cache: 'MISS' });
    }
    expect(await twice('/listed/404')).toMatchObject({ status: 404, cache: 'HIT' });
    const empty = await twice('/listed/204');
    expect([empty.cache, empty.headers['content-length']]).toEqual(['HIT', undefined]);
  });

  it('a body of maxBodyBytes, and not one byte more', async () => {
    const { app, cache, send } = await serve(express);
    app.use(cacheResponse(cache, { maxBodyBytes: 4 }));
    app.get('/sized/:body', (req, res) => res.send(req.params.body));
    app.get('/streamed/:body', (req, res) => Readable.from([...req.params.body]).pipe(res));
    for (const path of ['/sized', '/streamed']) {
      await Promise.all([send(`${path}/1234`), send(`${path}/12345`)]);
      expect(await send(`${path}/1234`)).toMatchObject({ cache: 'HIT', text: '1234' });
      expect(await send(`${path}/12345`)).toMatchObject({ cache: 'MISS', text: '12345' });
    }
  });

  it('no body that falls short of its Content-Length', async () => {
    const { app, cache, open } = await serve(express);
    app.get('/', cacheResponse(cache), (_req, res) => res.set('Content-Length', '9').end('abc'));
    await open('/');
    expect((await open('/')).headers['x-cache']).toBe('MISS');
  });

  it('a form that survives a plain Keyv', async () => {
    const { app, cache, send } = await serve(express, { stores: [plainKeyv()] });
    app.get('/', cacheResponse(cache, { tags: ['t'], ttl: '1m' }), (_req, res) => {
      res
        .set({ 'X-List': ['a', ':b'], 'X-Count': 3 })
        .vary('Accept')
        .send(BINARY);
    });
    await send('/');
    const headers = { 'x-list': 'a, :b', 'x-count': '3', vary: 'Accept' };
    expect(await send('/')).toMatchObject({ cache: 'HIT', bytes: BINARY, headers });
  });

  it.each([{ format: 2 }, 'text', null])('over a foreign value, %j', async (foreign) => {
    const { app, cache, send } = await serve(express);
    app.get('/', cacheResponse(cache), (_req, res) => res.send('ours'));
    await cache.set('http:v1:url:http://shop/', foreign);
    expect(await send('/', { host: 'shop' })).toMatchObject({ cache: 'MISS', text: 'ours' });
    expect(await cache.get('http:v1:url:http://shop/')).toMatchObject({ format: 1, status: 200 });
  });
});
