import { spawnSync } from 'node:child_process';
import { AggregatorRegistry, Gauge, Registry, register } from 'prom-client';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, createRateLimiter, memoryStore } from '../../../src/index.js';
import { registerMetrics } from '../../../src/integrations/prometheus/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred, until } from '../../support/async.js';
import { requireProgram } from '../../support/programs.js';
import { startRedis, startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

let registry: Registry;
beforeEach(() => {
  registry = new Registry();
});

/** Each series of a scrape, without the prefix, and its value. */
async function scrape(from: Registry = registry) {
  const lines = (await from.metrics()).matchAll(/^tierkeep_(.*) (\S+)$/gm);
  return Object.fromEntries([...lines].map(([, series, value]) => [series, Number(value)]));
}

const fail = () => Promise.reject(new Error('down'));
const FRONT = '{cache="default",tier="0",kind="memory"}';

describe('a cache', () => {
  it('reports hits per tier, misses, entries and bytes, and never a key', async () => {
    const front = memoryStore();
    const cache = createCache({ stores: [front, memoryStore()] });
    registerMetrics(cache, { registry });
    await cache.set('secret-key', 'x'.repeat(1000));
    await front.clear();
    for (const key of ['secret-key', 'secret-key', 'secret-key', 'other']) await cache.get(key);

    const series = await scrape();
    expect(series).toMatchObject({
      [`hits_total${FRONT}`]: 2,
      'hits_total{cache="default",tier="1",kind="memory"}': 1,
      'misses_total{cache="default"}': 1,
      'sets_total{cache="default"}': 1,
      'loads_not_stored_total{cache="default",reason="superseded"}': 0,
      [`tier_entries${FRONT}`]: 1,
      [`tier_up${FRONT}`]: 1,
    });
    expect(series[`tier_size_bytes${FRONT}`]).toBeGreaterThanOrEqual(1000);
    expect(await registry.metrics()).not.toMatch(new RegExp(`secret-key|${cache.cacheId()}`));
  });

  it('times loads in seconds, by outcome', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const cache = createCache({ circuitBreaker: { threshold: 1 } });
    registerMetrics(cache, { registry, buckets: [0.1, 1] });
    const slow = cache.wrap('a', () => new Promise((resolve) => setTimeout(resolve, 300, 1)));
    await vi.advanceTimersByTimeAsync(300);
    await slow;
    await expect(cache.wrap('b', fail)).rejects.toThrow('down');

    expect(await scrape()).toMatchObject({
      'load_duration_seconds_bucket{le="0.1",cache="default",outcome="success"}': 0,
      'load_duration_seconds_bucket{le="1",cache="default",outcome="success"}': 1,
      'load_duration_seconds_sum{cache="default",outcome="success"}': 0.3,
      'load_duration_seconds_count{cache="default",outcome="error"}': 1,
      'load_duration_seconds_count{cache="default",outcome="timeout"}': 0,
      'load_circuit_opens_total{cache="default"}': 1,
    });
  });

  it('counts the loads that stored nothing, by reason', async () => {
    const cache = createCache();
    registerMetrics(cache, { registry });
    await cache.wrap('a', () => undefined);
    cache.resetStats();
    await cache.wrap('b', () => 1, { shouldCache: () => false });
    expect(await scrape()).toMatchObject({
      'loads_not_stored_total{cache="default",reason="undefined"}': 1,
      'loads_not_stored_total{cache="default",reason="not-cacheable"}': 1,
    });
  });

  it('shows running and queued loads', async () => {
    const cache = createCache({ concurrency: 1 });
    registerMetrics(cache, { registry });
    const gate = deferred<number>();
    const loads = ['a', 'b', 'c', 'c'].map((key) => cache.wrap(key, () => gate.promise));
    await until(() => cache.stats().loads.queued === 2);
    expect(await scrape()).toMatchObject({
      'loads_running{cache="default"}': 1,
      'loads_queued{cache="default"}': 2,
      'coalesced_total{cache="default"}': 1,
    });
    gate.resolve(1);
    await Promise.all(loads);
  });

  it('loses no count to resetStats(), wherever it falls between scrapes', async () => {
    const cache = createCache();
    registerMetrics(cache, { registry });
    const use = async (key: string) => {
      await cache.wrap(key, () => 1);
      await cache.get(key);
    };
    await use('a');
    await scrape();
    await use('b');
    cache.resetStats();
    cache.resetStats();
    for (const key of 'cde') await use(key);

    expect(cache.stats()).toMatchObject({ hits: 3, loads: { count: 3 } });
    expect(cache.stats({ lifetime: true })).toMatchObject({ hits: 5, loads: { count: 5 } });
    expect(await scrape()).toMatchObject({
      [`hits_total${FRONT}`]: 5,
      'misses_total{cache="default"}': 5,
    });
  });

  it('is read once per scrape, and not listened to for hits', async () => {
    const cache = createCache();
    const [on, stats] = [vi.spyOn(cache, 'on'), vi.spyOn(cache, 'stats')];
    registerMetrics(cache, { registry });
    await scrape();
    expect(on.mock.calls.map(([event]) => event)).toEqual(['circuit', 'load']);
    expect(stats).toHaveBeenCalledOnce();
  });
});

describe('a registry', () => {
  it('holds several caches and limiters, and lets each go', async () => {
    const limiter = createRateLimiter({ name: 'api', limit: 2, window: '1m' });
    const stopUsers = registerMetrics(createCache({ cacheId: 'users' }), { registry });
    const stopPages = registerMetrics(createCache(), { registry, name: 'pages' });
    const stopLimiter = registerMetrics(limiter, { registry });
    for (let call = 0; call < 3; call++) await limiter.consume('client');
    expect(await scrape()).toMatchObject({
      'misses_total{cache="users"}': 0,
      'misses_total{cache="pages"}': 0,
      'limiter_decisions_total{limiter="api",decision="allowed"}': 2,
      'limiter_decisions_total{limiter="api",decision="refused"}': 1,
    });

    stopUsers();
    expect(await registry.metrics()).not.toContain('"users"');
    expect(await scrape()).toHaveProperty(['misses_total{cache="pages"}']);
    stopPages();
    stopLimiter();
    expect(registry.getMetricsAsArray()).toEqual([]);
  });

  it('can be cleared and used again, whatever an old unregister does', async () => {
    const stop = registerMetrics(createCache());
    register.clear();
    onTestFinished(registerMetrics(createCache()));
    stop();
    stop();
    expect(await scrape(register)).toHaveProperty(['misses_total{cache="default"}']);
  });

  it("sums workers' counts, and calls a tier up only if it is up in all", async () => {
    const workers = [createCache(), createCache()];
    await workers[0].disconnect();
    const reports = workers.map(async (cache) => {
      const own = new Registry();
      registerMetrics(cache, { registry: own });
      await cache.get('a');
      return own.getMetricsAsJSON();
    });
    expect(await scrape(AggregatorRegistry.aggregate(await Promise.all(reports)))).toMatchObject({
      'misses_total{cache="default"}': 2,
      [`tier_up${FRONT}`]: 0,
    });
  });

  it.each([
    [{}, /already has a cache "default"/],
    [{ name: 'b', buckets: [1] }, /share buckets/],
    [{ name: 'b', buckets: [2, 1] }, /rising numbers/],
    [{ name: '' }, /name must be/],
    [{ prefix: 'my-app' }, /prefix must be/],
    [{ prefix: 'own_' }, /already has a metric "own_tier_up"/],
    [{ registry: {} }, /prom-client Registry/],
    [{ register: 1 }, /Did you mean "registry"/],
  ])('refuses %j and stays as it was', async (options, message) => {
    new Gauge({ name: 'own_tier_up', help: 'Taken.', registers: [registry] });
    registerMetrics(createCache(), { registry });
    const before = await registry.metrics();
    expect(() => registerMetrics(createCache(), { registry, ...options })).toThrow(message);
    expect(await registry.metrics()).toBe(before);
  });

  it('refuses a namespace', () => {
    expect(() => registerMetrics(createCache().namespace('a'))).toThrow(/not a namespace/);
  });
});

describeWith('redis-server', 'with Redis', () => {
  it('shows the breaker, the bus, errors and repairs through an outage', async () => {
    const server = await startRedis();
    const cache = createCache({ stores: [memoryStore(), redisStore(server.url)] });
    onTestFinished(() => cache.disconnect().then(() => server.stop()));
    await cache.ready();
    registerMetrics(cache, { registry });
    const tier = '{cache="default",tier="1",kind="redis"}';
    expect(await scrape()).toMatchObject({ [`tier_up${tier}`]: 1, 'bus_up{cache="default"}': 1 });

    await server.kill();
    await until(async () => (await cache.del('a')) && (await scrape())[`tier_up${tier}`] === 0);
    const series = await scrape();
    expect(series['bus_up{cache="default"}']).toBe(0);
    expect(series[`tier_pending_repairs${tier}`]).toBe(1);
    expect(series['errors_total{cache="default"}']).toBeGreaterThan(0);
  });
});

describeWith('promtool', 'promtool check metrics', () => {
  it('accepts the output, whatever the names hold', async () => {
    const cache = createCache();
    registerMetrics(cache, { registry, name: 'a "b"\\\n} redis://u:hunter2@host' });
    registerMetrics(createRateLimiter({ limit: 1, window: '1s' }), { registry });
    await cache.wrap('a', () => 1);
    const input = await registry.metrics();
    const run = spawnSync(requireProgram('promtool'), ['check', 'metrics'], {
      input,
      encoding: 'utf8',
    });
    expect([run.status, run.stdout + run.stderr]).toEqual([0, '']);
    expect(input).toContain('tierkeep_limiter_decisions_total{limiter="default"');
    expect(input).not.toContain('hunter2');
  });
});

describeWith('redis-server', 'a cluster', () => {
  it('shows which node is down', { timeout: 90_000 }, async () => {
    const cluster = await startRedisCluster();
    onTestFinished(() => cluster.stop());
    const store = redisStore({ rootNodes: cluster.rootNodes });
    const limiter = createRateLimiter({ name: 'api', store, limit: 1, window: '1m' });
    onTestFinished(() => limiter.disconnect());
    limiter.on('error', () => {});
    const cache = createCache({ stores: [store] }).on('error', () => {});
    onTestFinished(() => cache.disconnect());
    for (const source of [limiter, cache]) registerMetrics(source, { registry });
    const keys = Array.from({ length: 20 }, (_, id) => `k${id}`);
    const use = () => Promise.all(keys.flatMap((key) => [limiter.consume(key), cache.get(key)]));
    await use();
    await cluster.nodes[2].kill();

    const [up, , down] = cluster.nodes.map(({ port }) => `node="127.0.0.1:${port}"}`);
    const shows = (series: string) =>
      until(async () => {
        await use();
        const now = await scrape();
        return now[series + down] === 0 && now[series + up] === 1;
      }, 30_000);
    const tier = 'cache="default",tier="0",kind="redis"';
    await expect(shows(`tier_node_up{${tier},`)).resolves.toBe(true);
    await expect(shows('limiter_node_up{limiter="api",')).resolves.toBe(true);
  });
});
