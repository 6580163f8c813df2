import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { instrument } from '../../../src/integrations/opentelemetry/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

const exporter = new InMemorySpanExporter();
const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
trace.setGlobalTracerProvider(provider);
beforeEach(() => exporter.reset());

const inSpan = (name: string, work: () => unknown) =>
  trace
    .getTracer('test')
    .startActiveSpan(name, (span) => Promise.resolve(work()).finally(() => span.end()));

const loadSpans = () => exporter.getFinishedSpans().filter(({ name }) => name === 'tierkeep.load');

/** The names of a span and its ancestors, outermost first. */
function lineage(name: string): string[] {
  const spans = exporter.getFinishedSpans();
  const names = [];
  for (let span = spans.find((each) => each.name === name); span; ) {
    names.unshift(span.name);
    const parentId = span.parentSpanContext?.spanId;
    span = spans.find((each) => each.spanContext().spanId === parentId);
  }
  return names;
}

/** Three requests at once, each of which loads its own key with a query. */
async function expectOwnLineages(cache) {
  instrument(cache);
  const ids = ['a', 'b', 'c'];
  const request = (id: string) => cache.wrap(id, () => inSpan(`query ${id}`, () => id));
  await Promise.all(ids.map((id) => inSpan(`request ${id}`, () => request(id))));
  for (const id of ids) {
    expect(lineage(`query ${id}`)).toEqual([`request ${id}`, 'tierkeep.load', `query ${id}`]);
  }
}

it.each([{}, { concurrency: 1 }, { tags: ['t'], retry: 1 }])(
  "puts a load under its caller, and the loader's spans under it, with %j",
  (options) => expectOwnLineages(createCache(options)),
);

describeWith('redis-server', 'with Redis', () => {
  it('keeps callers apart though their reads travel as one batch', async () => {
    const server = await startRedis();
    const cache = createCache({ stores: [memoryStore(), redisStore(server.url)] });
    onTestFinished(() => cache.disconnect().then(() => server.stop()));
    await expectOwnLineages(cache);
  });
});

it('makes one span for a shared load, and none for a hit or once stopped', async () => {
  const cache = createCache({ cacheId: 'users' });
  const stop = instrument(cache);
  await Promise.all([cache.wrap('a', () => 1), cache.wrap('a', () => 1)]);
  await cache.wrap('a', () => 1);
  stop();
  await cache.wrap('b', () => 1);
  expect(loadSpans().map((span) => span.attributes)).toEqual([
    { 'tierkeep.cache': 'users', 'tierkeep.background': false },
  ]);
});

it('marks a refresh as background, and gives its key on request', async () => {
  const cache = createCache({ ttl: '1m', refreshThreshold: '2m' });
  instrument(cache, { keys: true, tracerProvider: provider });
  await cache.set('https://ann:hunter2@host/a', 1);
  await cache.wrap('https://ann:hunter2@host/a', () => 2);
  expect((await until(() => loadSpans()[0])).attributes).toMatchObject({
    'tierkeep.background': true,
    'tierkeep.key': 'https://***@host/a',
  });
});

it("records a failure without the URL's password, and passes the error on as it is", async () => {
  const cache = createCache();
  instrument(cache);
  const error = new TypeError('No answer from postgres://ann:hunter2@db/shop');
  await expect(cache.wrap('a', () => Promise.reject(error))).rejects.toBe(error);
  const [{ status, attributes, events }] = loadSpans();
  expect(status).toEqual({
    code: SpanStatusCode.ERROR,
    message: 'No answer from postgres://***@db/shop',
  });
  expect(attributes['error.type']).toBe('TypeError');
  expect(events[0].attributes['exception.stacktrace']).toContain('spans.test.ts');
  expect(JSON.stringify(events)).not.toContain('hunter2');
});

it('ends the span at a timeout though the loader goes on, and keeps the key out', async () => {
  const cache = createCache({ timeout: 1 });
  instrument(cache);
  const loader = deferred();
  await expect(cache.wrap('ann@example', () => loader.promise)).rejects.toThrow('ann@example');
  const [{ status, attributes, events }] = loadSpans();
  expect(attributes['error.type']).toBe('LOAD_TIMEOUT');
  expect(JSON.stringify([status, attributes, events])).not.toContain('ann@example');
});

it('makes no span when told not to', async () => {
  const cache = createCache();
  instrument(cache, { tracerProvider: false });
  await cache.wrap('a', () => 1);
  expect(loadSpans()).toEqual([]);
});
