import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { cacheResponse, rateLimit } from '../../../src/integrations/express/index.js';
import { deferred, settle, until } from '../../support/async.js';
import { serve, stopClock, times, VERSIONS } from './harness.js';

const ONE = { name: 'api', limit: 1, window: '1m' };

describe.each(VERSIONS)('rateLimit on %s', (version, express) => {
  async function limited(rules, options) {
    const advance = stopClock();
    const site = await serve(express);
    const limiter = createRateLimiter(rules);
    onTestFinished(() => limiter.disconnect());
    site.app.get('/', rateLimit(limiter, options), (_req, res) => res.send('ok'));
    site.app.use((error, _req, res, _next) => res.status(500).send(error.code ?? error.message));
    const statuses = async (...requests) => {
      const all = [];
      for (const headers of requests) all.push((await site.send('/', headers)).status);
      return all;
    };
    return { ...site, advance, statuses };
  }
  const from = (address) => ({ 'x-forwarded-for': address });

  it('answers 429 with the rule that refused, until Retry-After has passed', async () => {
    const { send, advance } = await limited({
      rules: [
        { name: 'minute', limit: 10, window: '1m' },
        { name: 'burst', limit: 2, window: '10s' },
      ],
    });
    expect((await send('/')).headers).toMatchObject({
      ratelimit: '"burst";r=1;t=10',
      'ratelimit-policy': '"minute";q=10;w=60, "burst";q=2;w=10',
    });
    await send('/');
    advance(2500);
    const { status, headers, text } = await send('/');
    expect(status).toBe(429);
    expect(headers).toMatchObject({
      'retry-after': '8',
      ratelimit: '"burst";r=0;t=8',
      'content-type': 'application/problem+json',
    });
    expect(JSON.parse(text)).toMatchObject({ status: 429, 'violated-policies': ['burst'] });
    advance(8000);
    expect((await send('/')).status).toBe(200);
  });

  it('sends the older styles, or none, on request', async () => {
    const older = await limited(ONE, { headers: ['draft-7', 'legacy'] });
    expect((await older.send('/')).headers).toMatchObject({
      ratelimit: 'limit=1, remaining=0, reset=60',
      'x-ratelimit-remaining': '0',
    });
    const silent = await limited(ONE, { headers: false });
    expect((await silent.send('/')).headers).not.toHaveProperty('ratelimit');
    expect((await silent.send('/')).headers['retry-after']).toBe('60');
  });

  it('believes X-Forwarded-For only under trust proxy', async () => {
    const { app, statuses } = await limited(ONE);
    expect(await statuses(from('192.0.2.1'), from('192.0.2.2'))).toEqual([200, 429]);
    app.set('trust proxy', 1);
    const same = ['192.0.2.1', '192.0.2.1:5000', '::ffff:192.0.2.1', '192.0.2.9, 192.0.2.1'];
    expect(await statuses(...same.map(from))).toEqual([200, 429, 429, 429]);
    const networks = ['2001:db8:0:100::1', '2001:db8:0:1ff::2', '2001:db8:0:200::1'];
    expect(await statuses(...networks.map(from))).toEqual([200, 429, 200]);
  });

  it('takes a key, with the address where there is none', async () => {
    const { statuses } = await limited(ONE, { key: async (req) => req.get('user') });
    const [ada, bob] = [{ user: 'ada' }, { user: 'bob' }];
    expect(await statuses(ada, bob, ada, {}, {})).toEqual([200, 200, 429, 200, 429]);
  });

  it('skips and weighs requests', async () => {
    const { statuses, send } = await limited(
      { ...ONE, limit: 5 },
      {
        skip: async (req) => req.get('cost') === undefined,
        cost: (req) => Number(req.get('cost')),
      },
    );
    expect(await statuses({ cost: 4 }, { cost: 2 }, { cost: 1 }, {})).toEqual([200, 429, 200, 200]);
    expect((await send('/', { cost: 'x' })).status).toBe(500);
  });

  it('refuses a cost that can never be paid, and spends nothing', async () => {
    const cost = (req) => Number(req.get('cost'));
    const { statuses, send } = await limited({ ...ONE, limit: 5 }, { cost });
    const { status, headers, text } = await send('/', { cost: 6 });
    expect([status, headers['retry-after'], headers.ratelimit]).toEqual([
      429,
      undefined,
      '"api";r=5;t=0',
    ]);
    expect(JSON.parse(text).detail).toContain('waiting will not help');
    expect(await statuses({ cost: 5 })).toEqual([200]);
  });

  it('reports the numbers of an overridden key', async () => {
    const { send } = await limited({ ...ONE, overrides: { '127.0.0.1': { limit: 9 } } });
    expect((await send('/')).headers['ratelimit-policy']).toBe('"api";q=9;w=60');
  });

  it('lets onLimit watch, or answer', async () => {
    const onLimit = vi.fn();
    const { send } = await limited(ONE, { onLimit });
    await send('/');
    expect(JSON.parse((await send('/')).text).title).toBe('Too Many Requests');
    onLimit.mockImplementation(async (_req, res, { rule }) => res.send(`${rule}: slow down`));
    expect(await send('/')).toMatchObject({ status: 429, text: 'api: slow down' });
    expect(onLimit).toHaveBeenCalledTimes(2);
  });

  it('lets no request through when its key function fails', async () => {
    const { send } = await limited(ONE, { key: () => Promise.reject(undefined) });
    expect((await send('/')).status).toBe(500);
  });

  it.each([
    ['token-bucket', '"api";r=0;t=60'],
    ['sliding-window', '"api";r=0;t=3590'],
    ['fixed-window', '"api";r=0;t=3590'],
  ])('says when an emptied %s has more', async (algorithm, expected) => {
    const rules = { name: 'api', algorithm, limit: 60, window: '1h' };
    const { send, advance } = await limited(rules, { cost: (req) => Number(req.get('cost')) });
    await send('/', { cost: 1 });
    if (algorithm !== 'token-bucket') advance(10_000);
    expect((await send('/', { cost: 59 })).headers.ratelimit).toBe(expected);
    expect((await send('/', { cost: 5 })).headers.ratelimit).toBe(expected);
  });

  /** `/:status` answers with that status, once `held.until` has resolved. */
  async function login(options) {
    const advance = stopClock();
    const site = await serve(express);
    const limiter = createRateLimiter({ limit: 2, window: '1m' });
    const held = { until: undefined, entered: 0, closed: 0 };
    site.app.get('/:status', rateLimit(limiter, options), async (req, res) => {
      held.entered++;
      res.on('close', () => held.closed++);
      await held.until;
      res.sendStatus(Number(req.params.status));
    });
    const statuses = async (...wanted) => {
      const all = [];
      for (const status of wanted) all.push((await site.send(`/${status}`)).status);
      return all;
    };
    return { ...site, advance, limiter, held, statuses };
  }

  it.each([
    [{ count: 'failed' }, [200, 401, 302, 200, 500]],
    [{ count: 'successful' }, [401, 200, 500, 401, 302]],
    [{ count: 'failed', isFailure: async (_req, status) => status === 302 }, [401, 302, 200, 302]],
  ])('counts by outcome: %j', async (options, served) => {
    const { statuses } = await login(options);
    expect(await statuses(...served, 200)).toEqual([...served, 429]);
  });

  it('lets no more attempts run side by side than may fail', async () => {
    const { send, held, limiter } = await login({ count: 'failed' });
    const release = deferred();
    held.until = release.promise;
    const answers = Promise.all(times(10, () => send('/401')));
    await until(() => limiter.stats().refused === 8);
    release.resolve();
    await answers;
    expect(held.entered).toBe(2);
    expect((await send('/200')).status).toBe(429);
  });

  it.each(['failed', 'successful'])('counts a client that hangs up as %s', async (count) => {
    const { start, held, limiter } = await login({ count });
    const release = deferred();
    held.until = release.promise;
    const request = start('/401');
    await until(() => held.entered === 1);
    request.destroy();
    await until(() => held.closed === 1);
    release.resolve();
    await settle();
    expect(await limiter.peek('127.0.0.1')).toMatchObject({ remaining: 1 });
  });

  it('counts a request whose isFailure throws, and warns', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const isFailure = () => Promise.reject(new Error(`No session on ${version}.`));
    const { statuses } = await login({ count: 'failed', isFailure });
    expect(await statuses(200, 200, 200)).toEqual([200, 200, 429]);
    expect(warn).toHaveBeenCalledOnce();
  });

  it('spends no permit on a background refresh', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const limiter = createRateLimiter({ limit: 2, window: '1h' });
    const cached = cacheResponse(cache, { ttl: '1s', staleWhileRevalidate: '1h' });
    let runs = 0;
    app.get('/', rateLimit(limiter), cached, (_req, res) => res.send(`${++runs}`));
    await send('/');
    advance(2000);
    expect((await send('/')).text).toBe('1');
    await until(() => runs === 2);
    expect(limiter.stats()).toMatchObject({ allowed: 2, refused: 0 });
  });

  it('blocks a key once it is refused', async () => {
    const { send, statuses, advance } = await login({ blockDuration: '15m' });
    await statuses(200, 200);
    expect((await send('/200')).headers['retry-after']).toBe('900');
    advance(899_000);
    expect((await send('/200')).headers['retry-after']).toBe('1');
    advance(1000);
    expect(await statuses(200)).toEqual([200]);
  });
});

it.each([
  [{ count: 'errors' }, /count/],
  [{ isFailure: 400 }, /isFailure/],
  [{ blockDuration: 'soon' }, /blockDuration/],
  [{ blockDuration: Infinity }, /blockDuration/],
])('rateLimit refuses %j where it is written', (options, message) => {
  expect(() => rateLimit(createRateLimiter(ONE), options)).toThrow(message);
});
