import { ApolloDriver } from '@nestjs/apollo';
import { Catch, Controller, Module, UnauthorizedException, UseGuards } from '@nestjs/common';
import { APP_FILTER, APP_GUARD, NestFactory } from '@nestjs/core';
import { Args, GraphQLModule, Mutation, Query, Resolver } from '@nestjs/graphql';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { firstValueFrom, of } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { RateLimitError } from '../../../src/index.js';
import {
  RATE_LIMITER,
  RateLimit,
  RateLimitGuard,
  RateLimitModule,
} from '../../../src/integrations/nestjs/index.js';
import { freePort, HOST } from '../../support/ports.js';
import { boot, PLATFORMS } from './application.js';

const perMinute = (limit: number) => ({ limit, window: '1m' });
const unchanged = () => {};

describe.each(PLATFORMS)('a global guard under GraphQL on %s', (platform) => {
  // Express's request leads to its response. Fastify's does not.
  const context = platform === 'fastify' ? (_request, reply) => ({ reply }) : undefined;

  async function bootGraphql(module, login?, providers = []) {
    const attempts = [];
    @Resolver()
    class Fields {
      @Query('hello') hello() {
        return 'hi';
      }
      @Query('free') @RateLimit(false) free() {
        return 'free';
      }
      @Mutation('login')
      @(login === undefined ? unchanged : RateLimit(login))
      login(@Args('password') password: string) {
        attempts.push(password);
        if (password !== 'right') throw new UnauthorizedException();
        return true;
      }
    }
    const typeDefs = `
      type Query { hello: String, free: String }
      type Mutation { login(password: String): Boolean }`;
    const error = vi.fn();
    const { app, send } = await boot(
      platform,
      {
        imports: [
          GraphQLModule.forRoot({
            driver: ApolloDriver,
            typeDefs,
            context,
            allowBatchedHttpRequests: true,
          }),
          RateLimitModule.registerAsync({ useFactory: () => module }),
        ],
        providers: [Fields, { provide: APP_GUARD, useClass: RateLimitGuard }, ...providers],
      },
      (app) => app.useLogger({ log() {}, warn() {}, error }),
    );
    const post = (body, headers = {}) => send('post', '/graphql', headers).send(body);
    const ask = (query: string, headers = {}) => post({ query }, headers);
    const codes = async (query: string, headers = {}) =>
      ((await ask(query, headers)).body.errors ?? []).map((each) => each.extensions.code).join();
    const left = async () => (await app.get(RATE_LIMITER).peek('127.0.0.1')).remaining;
    return { post, ask, codes, left, attempts, logged: error };
  }
  const login = (...passwords: string[]) =>
    `mutation { ${passwords.map((each, at) => `a${at}: login(password: "${each}")`).join(' ')} }`;

  it('counts each HTTP request once by its address, however many fields it has', async () => {
    const { ask, post, left } = await bootGraphql(perMinute(5));
    const { body, headers } = await ask('{ a: hello b: hello c: hello }');
    expect(body).toEqual({ data: { a: 'hi', b: 'hi', c: 'hi' } });
    expect(headers.ratelimit).toBe('"default";r=4;t=60');
    await ask(login('right', 'right'));
    await post([{ query: '{ hello }' }, { query: '{ hello }' }]);
    await ask('{ free }');
    expect(await left()).toBe(2);
  });

  it('refuses every field with a code and a wait, and logs no error', async () => {
    const { ask, logged } = await bootGraphql(perMinute(1));
    await ask('{ hello }');
    const { body, headers } = await ask('{ free a: hello b: hello }');
    expect(body.data).toEqual({ free: 'free', a: null, b: null });
    const extensions = { code: 'RATE_LIMITED', statusCode: 429, rule: 'default' };
    expect(body.errors).toMatchObject([{ extensions }, { extensions }]);
    expect(body.errors[0].extensions.retryAfter).toBeGreaterThan(50_000);
    expect(Number(headers['retry-after'])).toBeGreaterThan(50);
    expect(logged).not.toHaveBeenCalled();
  });

  it('gives the request to a key that was written for routes', async () => {
    const key = (context) => context.switchToHttp().getRequest().headers['x-user'];
    const { codes } = await bootGraphql({ ...perMinute(1), key });
    const seen = [];
    for (const user of ['a', 'b', 'a']) seen.push(await codes('{ hello }', { 'x-user': user }));
    expect(seen).toEqual(['', '', 'RATE_LIMITED']);
  });

  it('does not let a skipped field exempt the others', async () => {
    const skip = (context) => context.getArgByIndex(3).path.key === 'first';
    const { ask, left } = await bootGraphql({ ...perMinute(5), skip });
    await ask('{ first: hello }');
    await ask('{ first: hello second: hello }');
    expect(await left()).toBe(4);
  });

  it("counts every call against a resolver's own limit, and reports it once", async () => {
    const { ask, attempts } = await bootGraphql(perMinute(100), perMinute(2));
    const { headers } = await ask(login('a', 'b', 'c', 'd'));
    expect(attempts).toEqual(['a', 'b']);
    expect(headers.ratelimit).toMatch(/^"Fields.login";r=0;t=\d+$/);
  });

  it("counts only a resolver's failures", async () => {
    const { codes } = await bootGraphql({}, { ...perMinute(2), count: 'failed' });
    const seen = [];
    for (const each of ['right', 'a', 'right', 'right', 'b', 'right']) {
      seen.push(await codes(login(each)));
    }
    expect(seen).toEqual(['', 'UNAUTHENTICATED', '', '', 'UNAUTHENTICATED', 'RATE_LIMITED']);
  });

  it("takes a request for failed, once, if any field fails under the module's count", async () => {
    const { ask, left } = await bootGraphql({ ...perMinute(5), count: 'failed' });
    await ask('{ a: hello b: hello }');
    await ask(login('right', 'right'));
    expect(await left()).toBe(5);
    await ask(login('right', 'a', 'b', 'right'));
    expect(await left()).toBe(4);
  });

  it('throws what a filter for RateLimitError catches', async () => {
    @Catch(RateLimitError)
    class Filter {
      catch = (error) => `${error.code} by ${error.rule}`;
    }
    const filter = { provide: APP_FILTER, useClass: Filter };
    const { ask } = await bootGraphql(perMinute(1), undefined, [filter]);
    await ask('{ hello }');
    expect((await ask('{ hello }')).body.data.hello).toBe('RATE_LIMITED by default');
  });
});

describe('a microservice', () => {
  async function bootService(options, providers = []) {
    @Controller()
    @UseGuards(RateLimitGuard)
    class Handlers {
      @MessagePattern('login')
      @RateLimit({ key: (context) => context.switchToRpc().getData().user, ...options })
      login({ password }) {
        if (password !== 'right') throw new Error('Wrong password.');
        return 'welcome';
      }
    }
    @Module({ controllers: [Handlers], providers })
    class Root {}
    const at = (port: number) => ({ transport: Transport.TCP, options: { host: HOST, port } });
    const port = await freePort();
    const app = await NestFactory.createMicroservice(Root, { ...at(port), logger: false });
    await app.listen();
    const client = ClientProxyFactory.create(at(port));
    onTestFinished(async () => {
      await client.close();
      await app.close();
    });
    return (password: string, user = 'ann') =>
      firstValueFrom(client.send('login', { user, password })).catch((error) => error);
  }

  it('tells its client of a refusal', async () => {
    const login = await bootService(perMinute(1));
    expect([await login('right'), await login('right', 'bob')]).toEqual(['welcome', 'welcome']);
    expect(await login('right')).toEqual({
      status: 'error',
      code: 'RATE_LIMITED',
      statusCode: 429,
      rule: 'Handlers.login',
      retryAfter: expect.any(Number),
      message: expect.stringContaining('Try again in'),
    });
  });

  it('counts only failures, and then blocks', async () => {
    const login = await bootService({ ...perMinute(1), count: 'failed', blockDuration: '1h' });
    expect([await login('right'), await login('right')]).toEqual(['welcome', 'welcome']);
    expect(await login('wrong')).not.toHaveProperty('code');
    expect(await login('right')).toMatchObject({ code: 'RATE_LIMITED', retryAfter: 3_600_000 });
  });

  it('throws what a filter for RateLimitError catches', async () => {
    @Catch(RateLimitError)
    class Filter {
      catch = (error) => of(`caught ${error.code}`);
    }
    const login = await bootService(perMinute(1), [{ provide: APP_FILTER, useClass: Filter }]);
    expect([await login('right'), await login('right')]).toEqual([
      'welcome',
      'caught RATE_LIMITED',
    ]);
  });
});
