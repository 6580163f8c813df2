import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect, it } from 'vitest';
import { createCache, createRateLimiter } from '../../../src/index.js';
import { instrument } from '../../../src/integrations/opentelemetry/index.js';

class Reader extends MetricReader {
  protected async onShutdown() {}
  protected async onForceFlush() {}
}

function setUp() {
  const reader = new Reader();
  const collect = async (name: string) => {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    return all.find(({ descriptor }) => descriptor.name === `tierkeep.${name}`);
  };
  const points = async (name: string) =>
    (await collect(name))?.dataPoints.map(({ value, attributes }) => [value, attributes]);
  return { meterProvider: new MeterProvider({ readers: [reader] }), collect, points };
}

it('reports each cache under its name, through resetStats()', async () => {
  const { meterProvider, points } = setUp();
  const [first, second] = [createCache(), createCache({ cacheId: 'pages' })];
  for (const cache of [first, second]) instrument(cache, { meterProvider });
  await first.set('a', 1);
  await first.get('a');
  first.resetStats();
  await first.get('a');

  const tier = { 'tierkeep.tier': '0', 'tierkeep.kind': 'memory' };
  expect(await points('hits')).toEqual([
    [2, { 'tierkeep.cache': 'default', ...tier }],
    [0, { 'tierkeep.cache': 'pages', ...tier }],
  ]);
  expect((await points('tier.entries')).map(([value]) => value)).toEqual([1, 0]);
});

it('does not leave the flag of a node that has gone at 0', async () => {
  const { meterProvider, points } = setUp();
  const cache = createCache();
  const { status, tiers } = cache.health();
  let nodes = [{ node: 'old', state: 'down' }];
  cache.health = () => ({ status, tiers: [{ ...tiers[0], nodes }] });
  instrument(cache, { meterProvider });
  const down = async () => (await points('tier.node.up')).filter(([value]) => value === 0);
  expect(await down()).toHaveLength(1);
  nodes = [{ node: 'new', state: 'up' }];
  expect([await down(), await down()]).toEqual([[], []]);
});

it('gives each instrument its kind and unit', async () => {
  const { meterProvider, collect } = setUp();
  const cache = createCache();
  instrument(cache, { meterProvider });
  await cache.wrap('a', () => 1);
  expect(await collect('misses')).toMatchObject({ isMonotonic: true });
  expect(await collect('tier.size')).toMatchObject({
    isMonotonic: false,
    descriptor: { unit: 'By' },
  });
  expect(await collect('load.duration')).toMatchObject({
    descriptor: { unit: 's' },
    dataPoints: [
      {
        attributes: { 'tierkeep.cache': 'default', 'tierkeep.outcome': 'success' },
        value: { count: 1, buckets: { boundaries: expect.arrayContaining([0.001, 10]) } },
      },
    ],
  });
});

it("reports a limiter's decisions until it is stopped", async () => {
  const { meterProvider, points } = setUp();
  const limiter = createRateLimiter({ name: 'api', limit: 1, window: '1m' });
  const stop = instrument(limiter, { meterProvider });
  for (let call = 0; call < 3; call++) await limiter.consume('client');
  expect(await points('limiter.decisions')).toEqual([
    [1, { 'tierkeep.limiter': 'api', 'tierkeep.decision': 'allowed' }],
    [2, { 'tierkeep.limiter': 'api', 'tierkeep.decision': 'refused' }],
  ]);

  stop();
  await limiter.consume('client');
  expect((await points('limiter.decisions'))?.[1]?.[0]).not.toBe(3);
});

it('changes nothing without an SDK', async () => {
  const cache = createCache();
  instrument(cache);
  expect(await cache.wrap('a', () => 1)).toBe(1);
  await expect(cache.wrap('b', () => Promise.reject('text'))).rejects.toBe('text');
});

it.each([
  [{ meterProvider: {} }, /a MeterProvider or false/],
  [{ tracerProvider: true }, /a TracerProvider or false/],
  [{ keys: 'yes' }, /true or false/],
  [{ key: true }, /Did you mean "keys"/],
])('refuses %j', (options, message) => {
  expect(() => instrument(createCache(), options)).toThrow(message);
});
