import { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import { describe, expect, it, vi } from 'vitest';
import { cacheResponse, invalidateOn } from '../../../src/integrations/express/index.js';
import { deferred, settle, until } from '../../support/async.js';
import { serve, times, VERSIONS } from './harness.js';

const BIG = 'x'.repeat(300_000);

describe.each(VERSIONS)('invalidateOn on %s', (_, express) => {
  it('drops the tagged responses after a successful write, and only then', async () => {
    const { app, cache, send } = await serve(express);
    const tags = (req) => [`item:${req.params.id}`];
    app.all('/:id', invalidateOn(cache, { tags }), cacheResponse(cache, { tags }), (req, res) => {
      res.status(Number(req.get('status') ?? 200)).end();
    });
    await Promise.all([send('/1'), send('/2')]);
    for (const [method, status, verdict] of [
      ['POST', 201, 'MISS'],
      ['PUT', 303, 'MISS'],
      ['DELETE', 204, 'MISS'],
      ['PATCH', 422, 'HIT'],
      ['POST', 500, 'HIT'],
      ['OPTIONS', 200, 'HIT'],
    ]) {
      expect((await send('/1', { status }, method)).status).toBe(status);
      expect([(await send('/1')).cache, (await send('/2')).cache]).toEqual([verdict, 'HIT']);
    }
  });

  it.each([
    ['json', (res) => res.json(1), '1'],
    ['writeHead and end', (res) => res.writeHead(201, { 'X-Id': 1 }).end('made'), 'made'],
    ['flushHeaders', (res) => res.flushHeaders() && setImmediate(() => res.end('a')), 'a'],
    ['a long pipe', (res) => Readable.from(times(3, () => BIG)).pipe(res), BIG.repeat(3)],
  ])('sends nothing of %s until the invalidation is done', async (_, respond, expected) => {
    const { app, cache, send } = await serve(express);
    const gate = deferred();
    const invalidate = vi.spyOn(cache, 'invalidateTags').mockReturnValue(gate.promise);
    let response;
    app.post('/', invalidateOn(cache, { tags: ['t'] }), (_req, res) => {
      response = res;
      respond(res);
    });
    const answer = send('/', {}, 'POST');
    await until(() => invalidate.mock.calls.length > 0);
    await settle();
    expect([response.socket.bytesWritten, response.headersSent]).toEqual([0, true]);
    gate.resolve(true);
    expect((await answer).text).toBe(expected);
  });

  it('invalidates again at the end of a streamed answer', async () => {
    const { app, cache, send, open } = await serve(express);
    let response;
    app.get('/', cacheResponse(cache, { tags: ['t'] }), (_req, res) => res.end());
    app.post('/', invalidateOn(cache, { tags: ['t'] }), (_req, res) => {
      response = res;
      res.write('importing');
    });
    const progress = await open('/', {}, 'POST');
    await send('/');
    response.end();
    await progress.toArray();
    expect((await send('/')).cache).toBe('MISS');
  });

  it('invalidates for a write whose client has gone', async () => {
    const { app, cache, start } = await serve(express);
    await cache.set('k', 1, { tags: ['t'] });
    const client = start('/', {}, 'POST');
    app.post('/', invalidateOn(cache, { tags: ['t'] }), (_req, res) => {
      res.on('close', () => res.json('done'));
      client.destroy();
    });
    await vi.waitFor(async () => expect(await cache.get('k')).toBeUndefined());
  });

  it.each(['before', 'after'])('works with compression %s it', async (side) => {
    const { app, cache, send } = await serve(express);
    const both = [compression(), invalidateOn(cache, { tags: ['t'] })];
    app.post('/', side === 'before' ? both : both.reverse(), (_req, res) => {
      Readable.from([BIG, BIG]).pipe(res.type('text'));
    });
    const { bytes } = await send('/', { 'accept-encoding': 'gzip' }, 'POST');
    expect(gunzipSync(bytes).toString()).toBe(BIG + BIG);
  });

  it.each([
    [undefined, 201],
    [true, 500],
  ])('with a failing tier and strict %s, answers %i', async (strict, status) => {
    const down = () => Promise.reject(new Error('down'));
    const store = { get: down, set: down, delete: down, clear: down };
    const { app, cache, send } = await serve(express, { stores: [store], nonBlocking: true });
    app.post('/', invalidateOn(cache, { tags: ['t'], strict }), (_req, res) => res.sendStatus(201));
    expect((await send('/', {}, 'POST')).status).toBe(status);
  });

  it('reports a failed invalidation in place of the success', async () => {
    const { app, cache, send } = await serve(express);
    app.post('/', invalidateOn(cache, { tags: () => [7] }), (_req, res) => {
      res.status(201).location('/7').json({ id: 7 });
    });
    app.use((error, _req, res, _next) => res.send(error.code));
    const answer = await send('/', {}, 'POST');
    expect(answer).toMatchObject({ status: 500, text: 'INVALID_OPTION' });
    expect(answer.headers).not.toHaveProperty('location');
  });
});
