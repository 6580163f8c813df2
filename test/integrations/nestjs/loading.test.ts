import { ForbiddenException, NotFoundException } from '@nestjs/common';
import { BehaviorSubject, concat, EMPTY, lastValueFrom, of, throwError, toArray } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { memoryStore } from '../../../src/index.js';
import { runHandler } from '../../../src/integrations/nestjs/handler-run.js';
import { CacheKey, CachePolicy } from '../../../src/integrations/nestjs/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

describe.each(PLATFORMS)('on %s', (platform) => {
  const withPolicy = (policy, handler?) =>
    bootRoute(platform, handler, { options: { ttl: '1m' }, decorators: [CachePolicy(policy)] });

  it('runs the handler once for concurrent requests', async () => {
    const gate = deferred<string>();
    const { look, cache, runs } = await bootRoute(platform, () => gate.promise);
    const answers = Array.from({ length: 20 }, () => look('/r'));
    await until(() => cache.stats().coalesced === 19);
    gate.resolve('a');
    expect((await Promise.all(answers)).sort()).toEqual([...Array(19).fill('HIT a'), 'MISS a']);
    expect(runs()).toBe(1);
  });

  it.each([
    [new ForbiddenException(), 'MISS 403'],
    [new Error('down'), 'MISS 500'],
  ])("keeps the first request's %s from the waiters", async (error, line) => {
    const gate = deferred();
    const { look, cache, runs } = await bootRoute(platform, (run) =>
      run === 1 ? gate.promise : 'ok',
    );
    const first = look('/r');
    await until(() => runs() === 1);
    const second = look('/r');
    await until(() => cache.stats().coalesced === 1);
    gate.reject(error);
    expect([await first, await second, runs()]).toEqual([line, 'MISS ok', 2]);
  });

  it('answers the waiters when the first client has gone', async () => {
    const gate = deferred<string>();
    const gone = deferred();
    const { look, send, cache, runs } = await bootRoute(platform, (_run, req) => {
      req.socket.once('close', gone.resolve);
      return gate.promise;
    });
    const first = send('get', '/r');
    first.end(() => {});
    await until(() => runs() === 1);
    const second = look('/r');
    await until(() => cache.stats().coalesced === 1);
    first.abort();
    await gone.promise;
    gate.resolve('a');
    expect([await second, runs()]).toEqual(['HIT a', 1]);
  });

  it('does not store a result that began before its key was deleted', async () => {
    const gate = deferred<void>();
    const { look, cache, runs } = await bootRoute(platform, (run) => gate.promise.then(() => run));
    const first = look('/r');
    await until(() => runs() === 1);
    await cache.del('/r');
    gate.resolve();
    expect([await first, await look('/r')]).toEqual(['MISS 1', 'MISS 2']);
  });

  it('serves a stale result while it reloads, also after a 304', async () => {
    const gate = deferred<void>();
    const handler = (run) => (run === 1 ? run : gate.promise.then(() => run));
    const { look, get, cache } = await withPolicy({ staleWhileRevalidate: '1m' }, handler);
    const { etag = 'none' } = (await get('/r')).headers;
    await cache.expire('/r');
    expect(await look('/r', { 'if-none-match': etag })).toBe(
      platform === 'express' ? 'HIT 304' : 'HIT 1',
    );
    gate.resolve();
    await until(() => cache.has('/r'));
    expect(await look('/r')).toBe('HIT 2');
  });

  it.each([
    [new Error('down'), 'HIT 1'],
    [new NotFoundException(), 'MISS 404'],
  ])('with staleIfError, answers %s with %s', async (error, line) => {
    const handler = (run) => (run === 1 ? run : Promise.reject(error));
    const { look, cache } = await withPolicy({ staleIfError: '1m' }, handler);
    await look('/r');
    await cache.expire('/r');
    expect(await look('/r')).toBe(line);
  });

  it('retries a handler, and answers 503 without it while its circuit is open', async () => {
    const policy = { retry: { retries: 1, delay: 1 }, circuitBreaker: { threshold: 2 } };
    const { look, runs } = await withPolicy(policy, () => Promise.reject(new Error('down')));
    expect([await look('/r'), await look('/r'), runs()]).toEqual(['MISS 500', 'none 503', 2]);
  });

  it('answers 503 at a timeout', async () => {
    const { look } = await withPolicy({ timeout: 1 }, () => deferred().promise);
    expect(await look('/r')).toBe('none 503');
  });

  it('replaces a value that it did not store', async () => {
    const { look, cache } = await bootRoute(platform);
    await cache.set('/r', { password: 'left by another interceptor' });
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 1', 'HIT 1']);
  });

  it('passes on an observable of several values, and stores none', async () => {
    const { look } = await bootRoute(platform, (run) => of(0, run));
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 1', 'MISS 2']);
  });
});

describe("a handler's observable", () => {
  it('is not held back while it stays open, and stops with its subscriber', async () => {
    const source = new BehaviorSubject(1);
    const { value, output } = await runHandler(source);
    source.next(2);
    const seen = [];
    const subscription = output.subscribe((each) => seen.push(each));
    source.next(3);
    subscription.unsubscribe();
    expect([value, seen, source.observed]).toEqual([undefined, [1, 2, 3], false]);
  });

  it('has no result if it is empty, or fails after a value', async () => {
    const empty = await runHandler(EMPTY);
    const failed = await runHandler(
      concat(
        of(1),
        throwError(() => new Error('late')),
      ),
    );
    expect([empty.value, failed.value]).toEqual([undefined, undefined]);
    expect(await lastValueFrom(empty.output.pipe(toArray()))).toEqual([]);
    await expect(lastValueFrom(failed.output)).rejects.toThrow('late');
  });
});

describeWith('redis-server', 'two applications on one Redis', () => {
  it('run the handler once between them, and keep answering when it dies', async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const gate = deferred<string>();
    const start = (platform) => {
      const options = { stores: [memoryStore(), redisStore(server.url)], disconnectTimeout: 1 };
      return bootRoute(platform, () => gate.promise, { options, decorators: [CacheKey('own')] });
    };
    const [one, two] = [await start('express'), await start('fastify')];
    const first = one.look('/r');
    await until(() => one.runs() === 1);
    const second = two.look('/r');
    gate.resolve('a');
    expect([await first, await second, two.runs()]).toEqual(['MISS a', 'HIT a', 0]);

    await server.kill();
    await two.cache.del('own');
    expect(await two.look('/r')).toBe('MISS a');
  });
});
