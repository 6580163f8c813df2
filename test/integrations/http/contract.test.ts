import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { describe, expect, it, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { deferred, until } from '../../support/async.js';
import { joined, stopClock, times } from '../express/harness.js';
import { type Answer, type Call, FRAMEWORKS, requestContext } from './frameworks.js';

const numbered = (_call: Call, run: number): Answer => ({ body: `run ${run}` });

/** A body whose first part is ready. */
function begun(first = 'a'): PassThrough {
  const stream = new PassThrough().on('error', () => {});
  stream.write(first);
  return stream;
}

describe.each(FRAMEWORKS)('%s', (_name, start) => {
  describe('coalescing', () => {
    it('runs the handler once for concurrent misses, and then not at all', async () => {
      const gate = deferred<Answer>();
      const { send, cache, calls } = await start({ handler: () => gate.promise });
      const all = Promise.all(times(5, () => send('/a')));
      await joined(cache, 4);
      gate.resolve({ body: 'é', headers: { 'x-own': '1' } });
      const responses = [...(await all), await send('/a')];
      expect(responses.map((each) => each.cache).sort()).toEqual([
        ...times(5, () => 'HIT'),
        'MISS',
      ]);
      for (const each of responses)
        expect(each).toMatchObject({ text: 'é', headers: { 'x-own': '1' } });
      expect(calls).toHaveLength(1);
    });

    it.each<Answer>([
      { headers: { 'set-cookie': 'id=1' } },
      { headers: { 'cache-control': 'private' } },
      { headers: { vary: '*' } },
      { status: 404 },
      { status: 500 },
    ])('gives each waiter a run of its own after %j', async (answer) => {
      const gate = deferred();
      const { send, cache } = await start({
        handler: (_call, run) => gate.promise.then(() => ({ ...answer, body: `${run}` })),
      });
      const all = Promise.all(times(3, () => send('/a')));
      await joined(cache, 2);
      gate.resolve();
      expect((await all).map((each) => each.text).sort()).toEqual(['1', '2', '3']);
    });

    it('does not store a response that began before an invalidation', async () => {
      const gate = deferred<Answer>();
      const { send, cache, calls } = await start({
        cache: { tags: ['t'] },
        handler: (call, run) => (run === 1 ? gate.promise : numbered(call, run)),
      });
      const first = send('/a');
      await until(() => calls.length === 1);
      await cache.invalidateTags(['t']);
      gate.resolve({ body: 'old' });
      expect([(await first).text, (await send('/a')).text]).toEqual(['old', 'run 2']);
    });

    it('answers HEAD from a stored GET, and stores nothing for it', async () => {
      const { send } = await start({ handler: numbered });
      expect((await send('/a', {}, 'HEAD')).cache).toBe('MISS');
      expect((await send('/a')).text).toBe('run 2');
      expect(await send('/a', {}, 'HEAD')).toMatchObject({
        cache: 'HIT',
        text: '',
        headers: { 'content-length': '5' },
      });
    });
  });

  describe('who shares', () => {
    it.each(['authorization', 'cookie', 'x-api-key'])(
      'keeps a request with %s away',
      async (name) => {
        const { send } = await start({ handler: numbered });
        const own = { [name]: 'a=1' };
        expect(await send('/a', own)).toMatchObject({ cache: 'BYPASS', text: 'run 1' });
        expect((await send('/a')).text).toBe('run 2');
        expect((await send('/a', own)).text).toBe('run 3');
      },
    );

    it('keeps hosts and queries apart, but for what is ignored', async () => {
      const { send } = await start({
        cache: { ignoreQuery: ['utm'], ignoreCookies: ['_ga'] },
        handler: numbered,
      });
      await send('/a?q=1');
      expect((await send('/a?q=1&utm=2', { cookie: '_ga=1' })).text).toBe('run 1');
      expect((await send('/a?q=2')).text).toBe('run 2');
      expect((await send('/a?q=1', { host: 'other' })).text).toBe('run 3');
    });

    it('shares no response on which a cookie is set as it leaves', async () => {
      const gate = deferred();
      const { send, cache } = await start({
        after: () => ({ 'set-cookie': 'session=new' }),
        handler: (call, run) => gate.promise.then(() => numbered(call, run)),
      });
      const both = Promise.all([send('/a'), send('/a')]);
      await joined(cache, 1);
      gate.resolve();
      expect((await both).map((each) => each.text).sort()).toEqual(['run 1', 'run 2']);
      expect((await send('/a')).text).toBe('run 3');
    });

    it('stores no header that was set for one request', async () => {
      const stamp =
        (name: string) =>
        ({ headers }: Call) =>
          headers.who ? { [name]: `${headers.who}` } : {};
      const { send } = await start({
        before: stamp('x-early'),
        after: stamp('x-late'),
        handler: numbered,
      });
      await send('/a', { who: 'ann' });
      expect(await send('/a', { who: 'bob' })).toMatchObject({
        cache: 'HIT',
        headers: { 'x-early': 'bob', 'x-late': 'bob' },
      });
      const { headers } = await send('/a');
      expect([headers['x-cache'], headers['x-early'], headers['x-late']]).toEqual([
        'HIT',
        undefined,
        undefined,
      ]);
    });

    it("lets the handler's header overrule an earlier one, on a hit too", async () => {
      const { send } = await start({
        before: () => ({ 'x-kind': 'early' }),
        handler: () => ({ headers: { 'x-kind': 'own' }, body: 'a' }),
      });
      expect((await send('/a')).headers['x-kind']).toBe('own');
      expect(await send('/a')).toMatchObject({ cache: 'HIT', headers: { 'x-kind': 'own' } });
    });

    it.each(['handler', 'late hook', 'option'])('follows the Vary of the %s', async (source) => {
      const vary = (from: string) => (from === source ? { vary: 'x-tenant' } : {});
      const { send, calls } = await start({
        cache: { vary: Object.values(vary('option')) },
        after: () => vary('late hook'),
        handler: ({ headers }) => ({ headers: vary('handler'), body: `${headers['x-tenant']}` }),
      });
      for (const tenant of ['a', 'b', 'a', 'b']) {
        expect(await send('/a', { 'x-tenant': tenant })).toMatchObject({
          text: tenant,
          headers: { vary: 'x-tenant' },
        });
      }
      expect(calls).toHaveLength(2);
    });

    it('keeps the languages that earlier middleware chose apart', async () => {
      const { send } = await start({
        before: ({ headers }) => ({ 'content-language': `${headers.lang}` }),
        handler: numbered,
      });
      const texts = [];
      for (const lang of ['de', 'en', 'de']) texts.push((await send('/a', { lang })).text);
      expect(texts).toEqual(['run 1', 'run 2', 'run 1']);
    });
  });

  it('keeps one entry, which is compressed for the clients that ask', async () => {
    const body = 'x'.repeat(5000);
    const { send, calls } = await start({ compress: true, handler: () => ({ body }) });
    const zipped = async () =>
      gunzipSync((await send('/a', { 'accept-encoding': 'gzip' })).bytes).toString();
    expect([await zipped(), (await send('/a')).text, await zipped()]).toEqual([body, body, body]);
    expect(calls).toHaveLength(1);
  });

  describe('conditional requests', () => {
    it('gives a 304 for the ETag that it made', async () => {
      const { send } = await start({ handler: numbered });
      await send('/a');
      const { etag } = (await send('/a')).headers;
      expect(await send('/a', { 'if-none-match': etag })).toMatchObject({
        status: 304,
        text: '',
        cache: 'HIT',
      });
      expect((await send('/a', { 'if-none-match': '"other"' })).status).toBe(200);
    });

    it('hides the condition of a miss from the handler, and stores the whole response', async () => {
      const { send, calls } = await start({
        handler: () => ({ headers: { etag: '"1"' }, body: 'whole' }),
      });
      expect((await send('/a', { 'if-none-match': '"1"' })).status).toBe(304);
      expect(await send('/a')).toMatchObject({ status: 200, text: 'whole', cache: 'HIT' });
      expect(calls[0]?.headers['if-none-match']).toBeUndefined();
    });

    it('leaves a range to the handler', async () => {
      const { send } = await start({ handler: numbered });
      await send('/a');
      expect(await send('/a', { range: 'bytes=0-1' })).toMatchObject({
        cache: 'BYPASS',
        text: 'run 2',
      });
    });
  });

  describe('streams', () => {
    it('sends the start before the end exists, and stores the whole', async () => {
      const body = begun();
      const { open, send, cache } = await start({ handler: () => ({ body }) });
      const first = await open('/a');
      await once(first, 'readable');
      const second = send('/a');
      await joined(cache, 1);
      body.end('b');
      expect([await text(first), (await second).text, (await send('/a')).text]).toEqual([
        'ab',
        'ab',
        'ab',
      ]);
    });

    it.each([
      ['an event stream', {}, { 'content-type': 'text/event-stream' }],
      ['a body past maxBodyBytes', { maxBodyBytes: 2 }, {}],
      ['a body past maxBodyTime', { maxBodyTime: 1 }, {}],
    ])('holds nobody up for %s, and sends all of it', async (_what, cache, headers) => {
      const body = begun('abc');
      const { open, send } = await start({
        cache,
        handler: (call, run) => (run === 1 ? { headers, body } : numbered(call, run)),
      });
      const first = await open('/a');
      expect((await send('/a')).text).toBe('run 2');
      body.end('d');
      expect(await text(first)).toBe('abcd');
    });

    it.each(['fails part way', 'loses its client'])(
      'lets a waiter take over from a body that %s',
      async (fate) => {
        vi.spyOn(console, 'error').mockImplementation(() => {});
        const body = begun();
        const { open, send, cache } = await start({
          handler: (call, run) => (run === 1 ? { body } : numbered(call, run)),
        });
        const first = await open('/a');
        const second = send('/a');
        await joined(cache, 1);
        if (fate === 'fails part way') body.destroy(new Error('broken'));
        else first.destroy();
        expect([(await second).text, (await send('/a')).text]).toEqual(['run 2', 'run 2']);
        await until(() => body.destroyed);
        vi.restoreAllMocks();
      },
    );

    it('lets a waiter take over when the client leaves before the handler answers', async () => {
      const {
        start: begin,
        send,
        cache,
        calls,
      } = await start({
        handler: (call, run) => (run === 1 ? deferred<Answer>().promise : numbered(call, run)),
      });
      const first = begin('/a');
      await until(() => calls.length === 1);
      const second = send('/a');
      await joined(cache, 1);
      first.destroy();
      expect((await second).text).toBe('run 2');
    });
  });

  describe('stale responses', () => {
    it('refreshes by a new request, with the same middleware and a context of its own (G11)', async () => {
      const advance = stopClock();
      const gate = deferred();
      const contexts: unknown[] = [];
      const { send, calls } = await start({
        cache: { ttl: 1000, staleWhileRevalidate: '1h' },
        limit: { limiter: createRateLimiter({ limit: 1000, window: '1h' }) },
        async handler(call, run) {
          if (run === 2) await gate.promise;
          contexts.push(requestContext.getStore());
          return numbered(call, run);
        },
      });
      await send('/a', { who: 'ann' });
      advance(2000);
      expect(await send('/a', { who: 'bob' })).toMatchObject({ cache: 'STALE', text: 'run 1' });
      await until(() => calls.length === 2);
      expect((await send('/a')).headers.ratelimit).toContain('r=997');
      gate.resolve();
      await until(async () => (await send('/a')).text === 'run 2');
      expect(contexts).toMatchObject([
        { isRefresh: false, headers: { who: 'ann' } },
        { isRefresh: true, headers: { who: 'bob' } },
      ]);
    });

    it.each(['answers 502', 'throws'])('stands in for a handler that %s', async (how) => {
      const advance = stopClock();
      const { send } = await start({
        cache: { ttl: 1000, staleIfError: 5000 },
        before: () => ({ 'x-early': '1' }),
        handler(call, run) {
          if (run === 1) return numbered(call, run);
          if (how === 'throws') throw new Error('down');
          return { status: 502, headers: { 'x-failure': '1' }, body: 'down' };
        },
      });
      await send('/a');
      advance(2000);
      const stale = await send('/a');
      expect(stale).toMatchObject({
        status: 200,
        cache: 'STALE',
        text: 'run 1',
        headers: { 'x-early': '1' },
      });
      expect(stale.headers['x-failure']).toBeUndefined();
      advance(10_000);
      expect((await send('/a')).status).toBeGreaterThanOrEqual(500);
    });

    it('drops the stored response after a 404', async () => {
      const advance = stopClock();
      const { send } = await start({
        cache: { ttl: 1000, staleIfError: '1h' },
        handler: (_call, run) => ({ status: [200, 404, 500][run - 1], body: 'a' }),
      });
      await send('/a');
      advance(2000);
      expect([(await send('/a')).status, (await send('/a')).status]).toEqual([404, 500]);
    });
  });

  describe("ttl: 'headers'", () => {
    const cache = { ttl: 'headers' } as const;

    it("keeps a response for its own lifetime, and renews it by the handler's 304", async () => {
      const advance = stopClock();
      const { send, calls } = await start({
        cache,
        handler: ({ headers }, run) => ({
          headers: { 'cache-control': 'max-age=10', etag: '"1"', 'x-run': `${run}` },
          ...(headers['if-none-match'] === '"1"' ? { status: 304 } : { body: `run ${run}` }),
        }),
      });
      await send('/a');
      advance(9000);
      expect(await send('/a')).toMatchObject({ cache: 'HIT', headers: { age: '9' } });
      advance(2000);
      const renewed = { status: 200, text: 'run 1', headers: { 'x-run': '2' } };
      expect(await send('/a')).toMatchObject(renewed);
      expect(await send('/a')).toMatchObject({ ...renewed, cache: 'HIT' });
      expect(calls).toHaveLength(2);
    });

    it('stores nothing that has no lifetime', async () => {
      const { send } = await start({ cache, handler: numbered });
      expect((await send('/a')).headers['cache-status']).toContain('detail=no-freshness');
      expect((await send('/a')).text).toBe('run 2');
    });

    it('sends the 5xx where the response forbids a stale one', async () => {
      const advance = stopClock();
      const headers = { 'cache-control': 'max-age=1, must-revalidate' };
      const { send } = await start({
        cache,
        handler: (_call, run) => ({ status: run === 1 ? 200 : 503, headers, body: `${run}` }),
      });
      await send('/a');
      advance(2000);
      expect(await send('/a')).toMatchObject({ status: 503, text: '2' });
    });

    it('drops a URL that is written to', async () => {
      const { send } = await start({
        cache,
        handler: (call, run) => ({
          ...numbered(call, run),
          headers: { 'cache-control': 'max-age=60' },
        }),
      });
      await send('/a');
      await send('/a', {}, 'POST');
      expect((await send('/a')).text).toBe('run 3');
    });
  });

  describe('invalidation', () => {
    it('follows a write that succeeds, and no other', async () => {
      const { send } = await start({
        cache: { tags: ['t'] },
        invalidate: { tags: ['t'] },
        handler: ({ headers }, run) => ({ status: Number(headers.status ?? 200), body: `${run}` }),
      });
      await send('/a');
      await send('/b', { status: '400' }, 'POST');
      expect((await send('/a')).text).toBe('1');
      expect((await send('/b', {}, 'POST')).text).toBe('3');
      expect((await send('/a')).text).toBe('4');
    });

    it('is done again at the end of a streamed answer', async () => {
      const body = begun();
      const { open, send } = await start({
        cache: { tags: ['t'] },
        invalidate: { tags: ['t'] },
        handler: (call, run) => (call.method === 'POST' ? { body } : numbered(call, run)),
      });
      const write = await open('/b', {}, 'POST');
      await send('/a');
      body.end('b');
      expect([await text(write), (await send('/a')).text]).toEqual(['ab', 'run 3']);
    });

    it('turns success into a 500 if it fails', async () => {
      const { send } = await start({
        invalidate: { tags: () => Promise.reject(new Error('down')) },
        handler: () => ({ status: 201, headers: { location: '/new' }, body: 'made' }),
      });
      const { status, headers } = await send('/a', {}, 'POST');
      expect([status, headers.location]).toEqual([500, undefined]);
    });
  });

  describe('limits', () => {
    it('counts hits, and refuses with a problem', async () => {
      stopClock();
      const limiter = createRateLimiter({ limit: 2, window: '1m' });
      const { send } = await start({ limit: { limiter }, handler: numbered });
      expect((await send('/a')).headers.ratelimit).toContain('r=1');
      expect((await send('/a')).headers.ratelimit).toContain('r=0');
      const refusal = await send('/a');
      expect(refusal).toMatchObject({
        status: 429,
        headers: { 'content-type': 'application/problem+json', 'cache-control': 'no-store' },
      });
      expect(JSON.parse(refusal.text).status).toBe(429);
      expect((await limiter.peek('127.0.0.1')).remaining).toBe(0);
    });

    it('gives back the permit of a request that does not count', async () => {
      stopClock();
      const limiter = createRateLimiter({ limit: 5, window: '1m' });
      const { send } = await start({
        limit: { limiter, count: 'failed' },
        handler: (_call, run) => ({ status: run === 1 ? 401 : 200 }),
      });
      await send('/a', {}, 'POST');
      await send('/a', {}, 'POST');
      await expect.poll(async () => (await limiter.peek('127.0.0.1')).remaining).toBe(4);
    });
  });
});
