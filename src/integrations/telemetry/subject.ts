import type { CacheManager } from '../../cache/cache-manager.js';
import type { CacheEvents } from '../../cache/events.js';
import type { RateLimiter } from '../../rate-limit/index.js';
import { redact } from '../../support/errors.js';
import { checkText, invalidArgument } from '../../support/validate.js';
import { CACHE_MEASURES, LIMITER_MEASURES, type Measure, type Sample } from './measures.js';

const RANDOM_ID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

/** A cache or a limiter, as an exporter sees it. */
export interface Subject {
  /** The label that tells it from others of its type, and the value of that label. */
  readonly type: 'cache' | 'limiter';
  readonly name: string;
  readonly cache: CacheManager | undefined;
  readonly measures: readonly Omit<Measure<unknown>, 'read'>[];
  /** Starts counting what `stats()` does not, and returns a function that stops. */
  watch(): () => void;
  /** The samples of every measure at this moment, by its name. */
  read(): Map<string, readonly Sample[]>;
}

/** Goes by shape, because an application may hold both the ESM and the CommonJS build. */
export function toSubject(source: CacheManager | RateLimiter, name: string | undefined): Subject {
  if (typeof source?.stats === 'function') {
    if ('health' in source) return cacheSubject(source, name);
    if ('consume' in source) return limiterSubject(source, name);
  }
  throw invalidArgument('What to measure', source, 'a cache (not a namespace) or a rate limiter');
}

function cacheSubject(cache: CacheManager, name: string | undefined): Subject {
  let circuitsOpened = 0;
  const onCircuit = ({ state }: CacheEvents['circuit']): void => {
    if (state === 'open') circuitsOpened++;
  };
  // A random id would start new series at every restart.
  const id = RANDOM_ID.test(cache.cacheId()) ? 'default' : cache.cacheId();
  return {
    type: 'cache',
    name: redact(checkText(name ?? id, 'name')),
    cache,
    measures: CACHE_MEASURES,
    watch() {
      cache.on('circuit', onCircuit);
      return () => cache.off('circuit', onCircuit);
    },
    read() {
      const stats = cache.stats({ lifetime: true });
      return readAll(CACHE_MEASURES, { stats, health: cache.health(), circuitsOpened });
    },
  };
}

function limiterSubject(limiter: RateLimiter, name: string | undefined): Subject {
  return {
    type: 'limiter',
    name: redact(checkText(name ?? limiter.name, 'name')),
    cache: undefined,
    measures: LIMITER_MEASURES,
    watch: () => () => {},
    read: () => readAll(LIMITER_MEASURES, limiter.stats()),
  };
}

function readAll<State>(
  measures: readonly Measure<State>[],
  state: State,
): Map<string, readonly Sample[]> {
  return new Map(
    measures.map(({ name, read }): [string, readonly Sample[]] => {
      const reading = read(state);
      return [name, typeof reading === 'number' ? [[reading]] : reading];
    }),
  );
}
