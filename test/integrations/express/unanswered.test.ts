import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { until } from '../../support/async.js';
import { joined, serve, stopChecks, VERSIONS } from './harness.js';

describe.each(VERSIONS)('a run that does not answer, on %s', (_, express) => {
  async function site() {
    const check = stopChecks();
    const served = await serve(express);
    const handler = vi.fn((_req, res) => res.send('new'));
    const options = { ttl: '1h', staleWhileRevalidate: '1h', key: () => 'page' };
    served.app.get('/', cacheResponse(served.cache, options), handler);
    served.app.get('/silent', () => {});

    const expire = async () => {
      handler.mockImplementationOnce((_req, res) => res.send('old'));
      await served.send('/');
      await served.cache.expire('http:v1:key:page');
      handler.mockClear();
    };
    /** A request whose response waits behind another's on one connection. */
    const pipelined = () => {
      const socket = connect(served.port, '127.0.0.1');
      onTestFinished(() => void socket.destroy());
      socket.write('GET /silent HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\n\r\n');
      return socket;
    };
    const refreshed = () => until(async () => (await served.send('/')).text === 'new');
    const hang = () =>
      new Promise((resolve) => handler.mockImplementationOnce((_req, res) => resolve(res)));
    return { ...served, handler, check, expire, pipelined, refreshed, hang };
  }

  it('is given up if it is a refresh, and is told so', async () => {
    const { send, check, expire, refreshed, hang } = await site();
    await expire();
    const hung = hang();
    expect((await send('/')).text).toBe('old');
    const closed = once(await hung, 'close');
    check();
    await Promise.all([closed, refreshed()]);
  });

  it('does not hold up the refresh for a request that is queued behind it', async () => {
    const { cache, handler, expire, pipelined, send } = await site();
    await expire();
    const refreshed = new Promise((resolve) => cache.once('refresh', resolve));
    pipelined();
    await refreshed;
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: 'new' });
    expect(handler).toHaveBeenCalledOnce();
  });

  it('is given up if its connection has closed and its response has not', async () => {
    const { cache, send, check, pipelined, hang } = await site();
    const hung = hang();
    const socket = pipelined();
    const { req } = await hung;
    const waiter = send('/');
    await joined(cache, 1);
    socket.destroy();
    await until(() => req.socket.destroyed);
    check();
    expect((await waiter).text).toBe('new');
  });

  it('is waited for while its client is there', async () => {
    const { cache, send, check, hang } = await site();
    const hung = hang();
    const first = send('/');
    const res = await hung;
    const waiter = send('/');
    await joined(cache, 1);
    check();
    res.send('slow');
    expect([(await first).text, (await waiter).text]).toEqual(['slow', 'slow']);
  });
});
