import {
  Controller,
  Get,
  Injectable,
  Scope,
  UnauthorizedException,
  UseGuards,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import {
  RATE_LIMITER,
  RateLimit,
  RateLimitGuard,
  RateLimitModule,
} from '../../../src/integrations/nestjs/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { until } from '../../support/async.js';
import { startLink } from '../../support/link.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { boot, bootContext, handlerOf, PLATFORMS } from './application.js';

const perMinute = (limit: number) => ({ limit, window: '1m' });
const header = (name: string) => (context) => context.switchToHttp().getRequest().headers[name];
const unchanged = () => {};

/** `/a` has the route's limit, if one is given, and `/b` and `/c` have none of their own. */
async function bootLimits(
  platform,
  { route, controller, module, guard = RateLimitGuard, providers },
) {
  @Controller()
  @UseGuards(guard)
  @(controller === undefined ? unchanged : RateLimit(controller))
  class Routes {
    @Get('a') @(route === undefined ? unchanged : RateLimit(route)) a() {}
    @Get('b') b() {}
    @Get('c') c() {}
    @Get('x') x() {
      throw new UnauthorizedException();
    }
  }
  const imports = module ? [RateLimitModule.registerAsync({ useFactory: () => module })] : [];
  const booted = await boot(platform, { imports, controllers: [Routes], providers });
  /** The statuses of one request to each of `paths`, in turn. */
  const statuses = async (paths: string, headers = {}) => {
    const seen = [];
    for (const path of paths) seen.push((await booted.get(`/${path}`, headers)).status);
    return seen.join(' ');
  };
  return { ...booted, statuses };
}

describe.each(PLATFORMS)('on %s', (platform) => {
  it('reports the limit, and answers 429 with a problem that names the rule', async () => {
    const rules = [perMinute(10), { name: 'burst', limit: 1, window: '10m' }];
    const { get } = await bootLimits(platform, { route: { rules } });
    expect((await get('/a')).headers).toMatchObject({
      ratelimit: expect.stringMatching(/^"burst";r=0;t=\d+$/),
      'ratelimit-policy': expect.stringContaining('"burst";q=1;w=600'),
    });
    const { status, headers, body } = await get('/a');
    expect([status, body['violated-policies']]).toEqual([429, ['burst']]);
    expect(headers['content-type']).toMatch(/^application\/problem\+json/);
    expect(Number(headers['retry-after'])).toBeGreaterThan(500);
  });

  it.each([
    ['a route alone', { route: perMinute(1) }, 'aabb', '200 429 200 200'],
    ["a controller's routes together", { controller: perMinute(2) }, 'abc', '200 200 429'],
    [
      'a route apart from its controller',
      { controller: perMinute(1), route: perMinute(2) },
      'bcaaa',
      '200 429 200 200 429',
    ],
    [
      "a route's cost against its controller",
      { controller: perMinute(3), route: { cost: 2 } },
      'abb',
      '200 200 429',
    ],
    ["the module's limit", { module: perMinute(2) }, 'abc', '200 200 429'],
    ['no limit after false', { module: perMinute(1), route: false }, 'baab', '200 200 200 429'],
    [
      'a limit inside an exempt controller',
      { module: perMinute(1), controller: false, route: {} },
      'bbaa',
      '200 200 200 429',
    ],
    [
      'only failures',
      { controller: { ...perMinute(2), count: 'failed' } },
      'axaaxa',
      '200 401 200 200 401 429',
    ],
    [
      'only successes',
      { module: { ...perMinute(1), count: 'successful' } },
      'xxax',
      '401 401 200 429',
    ],
    ['a mistake without any numbers', { route: { cost: 2 } }, 'a', '500'],
  ])('counts %s', async (_, setup, paths, expected) => {
    expect(await (await bootLimits(platform, setup)).statuses(paths)).toBe(expected);
  });

  it('blocks a key once it is refused', async () => {
    const { get } = await bootLimits(platform, { route: { ...perMinute(1), blockDuration: '1h' } });
    await get('/a');
    expect((await get('/a')).headers['retry-after']).toBe('3600');
  });

  it('counts a request once under a global guard and its own', async () => {
    const providers = [{ provide: APP_GUARD, useClass: RateLimitGuard }];
    const { statuses } = await bootLimits(platform, { route: perMinute(2), providers });
    expect(await statuses('aaa')).toBe('200 200 429');
  });

  it('keeps its counts when a subclass lasts one request', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class PerRequest extends RateLimitGuard {}
    const { statuses } = await bootLimits(platform, { route: perMinute(1), guard: PerRequest });
    expect(await statuses('aa')).toBe('200 429');
  });

  it('counts by address, and believes no X-Forwarded-For by default', async () => {
    const { app, statuses } = await bootLimits(platform, { module: perMinute(1) });
    expect(await statuses('a', { 'x-forwarded-for': '203.0.113.1' })).toBe('200');
    expect(await statuses('a', { 'x-forwarded-for': '203.0.113.2' })).toBe('429');
    expect(await app.get(RATE_LIMITER).peek('127.0.0.1')).toMatchObject({ remaining: 0 });
  });

  it("takes key, skip and headers from the module, and a route's own limiter", async () => {
    const limiter = createRateLimiter(perMinute(1));
    const module = { key: header('x-user'), skip: header('x-admin'), headers: 'legacy' };
    const { app, get, statuses } = await bootLimits(platform, { module, route: { limiter } });
    expect(await statuses('aa', { 'x-user': 'ann' })).toBe('200 429');
    expect(await statuses('a', { 'x-user': 'ann', 'x-admin': '1' })).toBe('200');
    expect((await get('/a')).headers['x-ratelimit-remaining']).toBe('0');
    await app.close();
    expect(await limiter.consume('bob')).toMatchObject({ allowed: true });
  });

  it('refuses a cost that can never be paid, and spends nothing', async () => {
    const cost = (context) => Number(header('x-cost')(context));
    const { get, statuses } = await bootLimits(platform, { route: { ...perMinute(2), cost } });
    const { status, headers } = await get('/a', { 'x-cost': '3' });
    expect([status, headers['retry-after']]).toEqual([429, undefined]);
    expect(await statuses('a', { 'x-cost': '2' })).toBe('200');
  });
});

describeWith('redis-server', 'on Redis', () => {
  it.each(['module', 'route'])(
    "shares a limit by the %s's store, until shutdown",
    async (where) => {
      const server = await startRedis();
      const link = await startLink(server.port);
      onTestFinished(() => link.stop().then(() => server.stop()));
      const start = (platform) => {
        const store = { store: redisStore(`redis://127.0.0.1:${link.port}`), storeTimeout: '10s' };
        const setup = { route: perMinute(2) };
        return bootLimits(platform, { ...setup, [where]: { ...setup[where], ...store } });
      };
      const [one, two] = [await start('express'), await start('fastify')];
      expect([await one.statuses('a'), await two.statuses('aa')]).toEqual(['200', '200 429']);

      await Promise.all([one.app.close(), two.app.close()]);
      await until(() => link.connections === 0);
    },
  );
});

it('applies outside HTTP only where @RateLimit asks, by its key', async () => {
  @Injectable()
  @UseGuards(RateLimitGuard)
  class Consumer {
    @RateLimit({ key: (context) => context.getArgByIndex(0) }) keyed() {}
    @RateLimit({}) unkeyed() {}
    plain() {}
  }
  const app = await bootContext({
    imports: [RateLimitModule.register(perMinute(1))],
    providers: [Consumer],
  });
  const call = (name: string, user?: string) => handlerOf(app, Consumer, name)(user);
  await Promise.all([call('plain'), call('plain'), call('keyed', 'ann'), call('keyed', 'bob')]);
  await expect(call('keyed', 'ann')).rejects.toMatchObject({ code: 'RATE_LIMITED' });
  await expect(call('unkeyed')).rejects.toThrow(/Give it a key/);
});

it.each([
  [undefined, /an object of options/],
  [{ limit: 5 }, /window/],
  [{ limit: 5, ttl: 1000 }, /no option "ttl"/],
  [{ algorithm: 'token-bucket' }, /limit/],
  [{ cost: -1 }, /cost/],
  [{ key: 'ip' }, /key must be a function/],
  [{ headers: 'draft-6' }, /headers/],
  [{ limiter: {} }, /createRateLimiter/],
  [{ limiter: createRateLimiter(perMinute(1)), limit: 2 }, /beside limiter/],
])('refuses bad options where they are written: %#', (options, message) => {
  expect(() => RateLimit(options)).toThrow(message);
});
