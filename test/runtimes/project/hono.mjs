// tierkeep/hono behind each runtime's own server.
import assert from 'node:assert';
import { Hono } from 'hono';
import { createCache, createRateLimiter } from 'tierkeep';
import { cacheResponse, invalidateOn, isRefreshRequest, rateLimit } from 'tierkeep/hono';

const cache = createCache();
const turn = () => new Promise((resolve) => setTimeout(resolve, 1));
const runs = { page: 0, session: 0, tagged: 0 };

async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    assert.ok(tries < 5000, `Never true: ${condition}`);
    await turn();
  }
}

export const app = new Hono()
  .get('/page', cacheResponse(cache), async (c) => {
    await until(() => cache.stats().coalesced >= 2);
    return c.text(`run ${++runs.page}`);
  })
  .get('/tagged', cacheResponse(cache, { tags: ['t'] }), (c) => {
    c.header('ETag', '"1"');
    return c.json(++runs.tagged);
  })
  .post('/tagged', invalidateOn(cache, { tags: ['t'] }), (c) => c.body(null, 204))
  .use('/session', async (c, next) => {
    await next();
    await turn();
    c.header('Set-Cookie', 'id=1');
  })
  .get('/session', cacheResponse(cache), (c) => c.json(++runs.session))
  .get('/stale', cacheResponse(cache, { ttl: 1, staleWhileRevalidate: '1h' }), async (c) => {
    await turn();
    return c.json(isRefreshRequest(c));
  })
  .get(
    '/limited',
    rateLimit(createRateLimiter({ limit: 1, window: '1h' }), {
      key(c, client) {
        c.header('X-Client', client);
        return client;
      },
    }),
    (c) => c.text('ok'),
  );

/** `send` is a `fetch` that takes a path. */
export function honoChecksOf(send) {
  const read = async (path, init) => {
    const response = await send(path, init);
    return { status: response.status, headers: response.headers, text: await response.text() };
  };
  return {
    'Hono: runs a handler once for concurrent requests': async () => {
      const responses = await Promise.all([read('/page'), read('/page'), read('/page')]);
      for (const { text, headers } of [...responses, await read('/page')]) {
        assert.equal(text, 'run 1');
        assert.match(headers.get('content-type'), /^text\/plain/);
      }
    },
    'Hono: answers conditions, and invalidates': async () => {
      assert.equal((await read('/tagged', { headers: { 'If-None-Match': '"1"' } })).status, 304);
      assert.equal((await read('/tagged')).text, '1');
      await read('/tagged', { method: 'POST' });
      assert.equal((await read('/tagged')).text, '2');
    },
    'Hono: sees a cookie that is set late': async () => {
      await read('/session');
      assert.equal((await read('/session')).text, '2');
    },
    'Hono: refreshes in the background': async () => {
      assert.equal((await read('/stale')).text, 'false');
      await until(async () => (await read('/stale')).text === 'true');
    },
    "Hono: limits by the client's address": async () => {
      const init = { headers: { 'CF-Connecting-IP': '203.0.113.7' } };
      const expected = navigator.userAgent === 'Cloudflare-Workers' ? '203.0.113.7' : '127.0.0.1';
      assert.equal((await read('/limited', init)).headers.get('x-client'), expected);
      assert.equal((await read('/limited', init)).status, 429);
    },
  };
}
