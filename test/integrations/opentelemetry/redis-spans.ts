// Prints the spans that OpenTelemetry's Redis instrumentation makes, at its defaults, of a cache's writes.
import { trace } from '@opentelemetry/api';
import { RedisInstrumentation } from '@opentelemetry/instrumentation-redis';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';

const exporter = new InMemorySpanExporter();
trace.setGlobalTracerProvider(
  new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
);
new RedisInstrumentation().enable();

const { createCache } = await import('../../../src/index.js');
const { redisStore } = await import('../../../src/stores/redis/index.js');
const store = redisStore(process.argv[2]);
const cache = createCache({ stores: [store], storeTimeout: 5000 });
await cache.set('set', 'private');
await cache.mset(['a', 'b'].map((key) => ({ key, value: 'private' })));
await cache.wrap('loaded', () => 'private', { tags: ['t'] });
await cache.wrap('large', () => 'private'.repeat(20_000));
await cache.add('added', 'private');
await cache.touch('set', '1m');
await store.set('direct', 'private');
await cache.disconnect();
console.log(JSON.stringify(exporter.getFinishedSpans().map(({ attributes }) => attributes)));
