import { type MeterProvider, metrics, type TracerProvider, trace } from '@opentelemetry/api';
import type { CacheManager } from '../../cache/cache-manager.js';
import type { RateLimiter } from '../../rate-limit/index.js';
import { checkBoolean, checkOptions, invalidOption } from '../../support/validate.js';
import { toSubject } from '../telemetry/subject.js';
import { observe, timeLoads } from './meters.js';
import { traceLoads } from './spans.js';

export interface InstrumentOptions {
  /** The `tierkeep.cache` or `tierkeep.limiter` attribute. Default: the `cacheId` or `name` it was given, or `'default'`. */
  name?: string | undefined;
  /** `false` makes no spans. Default: the global provider. */
  tracerProvider?: TracerProvider | false | undefined;
  /** `false` makes no metrics. Default: the global provider, which must be registered by now. */
  meterProvider?: MeterProvider | false | undefined;
  /** Puts each load's key on its span. Keys often hold personal data. Default: false. */
  keys?: boolean | undefined;
}

/**
 * Reports a cache's or a rate limiter's metrics, and a span for each load of a cache. Returns a
 * function that stops. A hit makes no span, and counts are read when they are collected.
 */
export function instrument(
  source: CacheManager | RateLimiter,
  options: InstrumentOptions = {},
): () => void {
  checkOptions(options, ['name', 'tracerProvider', 'meterProvider', 'keys'], 'instrument');
  const { tracerProvider = trace, meterProvider = metrics } = options;
  if (tracerProvider !== false && typeof tracerProvider?.getTracer !== 'function') {
    throw invalidOption('tracerProvider', tracerProvider, 'a TracerProvider or false');
  }
  if (meterProvider !== false && typeof meterProvider?.getMeter !== 'function') {
    throw invalidOption('meterProvider', meterProvider, 'a MeterProvider or false');
  }
  const keys = checkBoolean(options.keys ?? false, 'keys');
  const subject = toSubject(source, options.name);
  const { cache, name } = subject;

  const stops: (() => void)[] = [];
  if (meterProvider) {
    const meter = meterProvider.getMeter('tierkeep');
    stops.push(observe(subject, meter));
    if (cache) stops.push(timeLoads(subject, meter));
  }
  if (tracerProvider && cache) {
    stops.push(traceLoads(cache, tracerProvider.getTracer('tierkeep'), name, keys));
  }
  return () => {
    for (const stop of stops.splice(0)) stop();
  };
}
