import { Logger } from '@nestjs/common';
import { type Observable, of, tap } from 'rxjs';
import { parseDuration } from '../../support/duration.js';
import { reasonOf, redact } from '../../support/errors.js';
import { responseBar } from '../http/sharing.js';
import type { Answer, Route } from './exchange.js';
import { isStream } from './handler-run.js';
import { whenSent } from './sent-response.js';

/** All that Nest's own interceptor asks of what is under `CACHE_MANAGER`. */
interface PlainCache {
  get(key: string): unknown;
  set(key: string, value: unknown, ...ttl: number[]): unknown;
}

type PlainRoute = Pick<Route, 'key' | 'options' | 'http' | 'next'>;

/** Uses a test's mock, or another library's cache, as Nest's interceptor does: with bare results. */
export async function answerFromPlainCache(cache: PlainCache, route: PlainRoute): Promise<Answer> {
  const { key, options, http, next } = route;
  let hit: unknown;
  try {
    hit = await cache.get(key);
  } catch {
    return { output: next.handle() };
  }
  if (hit !== undefined && hit !== null) return { hit, output: of(hit) };

  const ttl = options.ttl === undefined ? [] : [parseDuration(options.ttl, 'The ttl of @CacheTTL')];
  const store = async (result: unknown): Promise<void> => {
    try {
      const sending = http && whenSent(http);
      if (sending && responseBar((await sending).headers) !== undefined) return;
      await cache.set(key, result, ...ttl);
    } catch (error) {
      Logger.error(redact(`Could not store ${key}: ${reasonOf(error)}`), '', 'CacheInterceptor');
    }
  };
  const output: Observable<unknown> = next.handle();
  return { output: output.pipe(tap((result) => isStream(result) || void store(result))) };
}
