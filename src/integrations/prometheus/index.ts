import { register } from 'prom-client';
import type { CacheManager } from '../../cache/cache-manager.js';
import type { RateLimiter } from '../../rate-limit/index.js';
import { checkOptions, invalidOption } from '../../support/validate.js';
import { toSubject } from '../telemetry/subject.js';
import { Family, type MetricRegistry } from './family.js';

export interface MetricsOptions {
  /** Default: prom-client's global registry. */
  registry?: MetricRegistry | undefined;
  /** The `cache` or `limiter` label. Default: the `cacheId` or `name` it was given, or `'default'`. */
  name?: string | undefined;
  /** What each metric's name starts with. Default: `'tierkeep_'`. */
  prefix?: string | undefined;
  /** The bounds of the load time histogram, in seconds. Default: twelve, from 0.001 to 10. */
  buckets?: readonly number[] | undefined;
}

/**
 * Adds a cache's or a rate limiter's metrics to a prom-client registry, and returns a function that
 * removes them. Counts are read when the registry is scraped, so a hit costs nothing more.
 */
export function registerMetrics(
  source: CacheManager | RateLimiter,
  options: MetricsOptions = {},
): () => void {
  checkOptions(options, ['registry', 'name', 'prefix', 'buckets'], 'registerMetrics');
  const { registry = register, prefix = 'tierkeep_' } = options;
  if (typeof registry?.getSingleMetric !== 'function') {
    throw invalidOption('registry', registry, 'a prom-client Registry');
  }
  if (typeof prefix !== 'string' || !/^([a-z_]\w*)?$/i.test(prefix)) {
    throw invalidOption('prefix', prefix, 'letters, digits and _, with no digit first');
  }
  const buckets = options.buckets === undefined ? undefined : checkBuckets(options.buckets);
  const subject = toSubject(source, options.name);
  return Family.of(registry, prefix, subject, buckets).add(subject, buckets);
}

function checkBuckets(buckets: readonly number[]): number[] {
  const rises = (bound: number, index: number) =>
    Number.isFinite(bound) && bound > (buckets[index - 1] ?? 0);
  if (Array.isArray(buckets) && buckets.length > 0 && buckets.every(rises)) return [...buckets];
  throw invalidOption('buckets', buckets, 'a list of rising numbers of seconds, above 0');
}
