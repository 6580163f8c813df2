import type { CacheView } from '../../cache/view.js';
import { ignore } from '../../support/errors.js';
import { inBackground } from '../../support/timers.js';
import { warnOfFailure } from '../../support/warnings.js';
import type { Durations } from './contracts.js';
import { Revalidations } from './revalidations.js';

/** What a render has given. */
export interface Rendered<Data> {
  data: Data;
  tags: string[];
  /** When it began, on this process's clock. */
  began: number;
  /** How many seconds Next has a use for it. */
  expire: number | undefined;
}

interface Stored<Data> {
  format: 1;
  /** The position of the log before the render. */
  since: number;
  tags: string[];
  data: Data;
}

export interface Found<Data> {
  data: Data;
  tags: string[];
  /** True if one of its tags asks for a new render, until which it may be served. */
  isStale: boolean;
}

/**
 * The entries of both handlers, with the revalidations of their tags applied.
 *
 * Next ends a prerender that calls `Date.now()` or asks for a random value, as a cache does. So all
 * work here runs outside the caller's async context.
 */
export class Entries {
  readonly #cache: CacheView;
  readonly #ttl: number;
  readonly #log: Revalidations;
  readonly #writing = new Map<string, Promise<void>>();

  constructor(cache: CacheView, namespace: string, ttl: number) {
    // The cache's own rules for values are about the application's values.
    this.#cache = cache.namespace(namespace, { validate: false, shouldCache: () => true });
    this.#ttl = ttl;
    this.#log = new Revalidations(this.#cache.namespace('log'), ttl);
  }

  /** `readerTags` count as the entry's own for this read. */
  read<Data>(key: string, readerTags: readonly string[]): Promise<Found<Data> | undefined> {
    return inBackground(async () => {
      await this.#writing.get(key);
      const stored = await this.#cache.get<Stored<Data>>(key);
      // The render that follows a miss needs the log's position.
      if (stored?.format !== 1) return void (await this.#log.refresh());
      const { since, tags, data } = stored;
      const verdict = await this.#log.judge(since, [...tags, ...readerTags]);
      return verdict === 'expired' ? undefined : { data, tags, isStale: verdict === 'stale' };
    });
  }

  /** Reads of the key wait for it. If `render` gives nothing, the old entry stays. Never rejects. */
  write<Data>(key: string, render: () => Promise<Rendered<Data> | undefined>): Promise<void> {
    return inBackground(() => {
      const writing = render()
        .then((rendered) => rendered && this.#store(key, rendered))
        .catch((error) => {
          warnOfFailure(error, 'Next.js renders this entry again at each request.');
          return this.#cache.del(key);
        })
        .then(ignore, ignore)
        .finally(() => {
          if (this.#writing.get(key) === writing) this.#writing.delete(key);
        });
      this.#writing.set(key, writing);
      return writing;
    });
  }

  /** Without `durations` the tags' entries expire. With them they turn stale first. */
  async revalidate(tags: readonly string[], durations: Durations | undefined): Promise<void> {
    if (tags.length === 0) return;
    const staleFor = durations ? (durations.expire ?? Infinity) * 1000 : 0;
    await inBackground(() => this.#log.add(tags, staleFor));
  }

  async #store<Data>(key: string, { data, tags, began, expire }: Rendered<Data>): Promise<unknown> {
    const since = this.#log.positionAt(began);
    const ttl = Math.min(this.#ttl, (expire ?? Infinity) * 1000);
    if (since === undefined || ttl <= 0) return this.#cache.del(key);
    const stored: Stored<Data> = { format: 1, since, tags, data };
    return Promise.all([this.#cache.set(key, stored, ttl), this.#log.extend()]);
  }
}
