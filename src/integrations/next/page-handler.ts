import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ArgumentError } from '../../support/errors.js';
import {
  type Durations,
  type KeyContext,
  now,
  type PageEntry,
  type PageHandler,
  type PageHandlerClass,
} from './contracts.js';
import type { Entries } from './entries.js';

const TAGS_HEADER = 'x-next-cache-tags';

/** The fields that matter here, of a page, a route's response, a redirect, an image or a fetch. */
interface Value<Segments> {
  headers?: Record<string, unknown>;
  segmentData?: Segments;
  revalidate?: number;
}

/** Segments are stored as pairs, since not every store keeps a Map. */
interface Page extends PageEntry {
  value: Value<[string, Buffer][]> | null;
}

/** Next's `cacheHandler`. `fixedBuild` stands in for the id in the build's folder. */
export function pageHandlerClass(entries: () => Entries, fixedBuild?: string): PageHandlerClass {
  let build = fixedBuild;

  return class TierkeepCacheHandler implements PageHandler {
    readonly #folder: string;
    readonly #created = now();
    /** When this request first looked up each key. Its render cannot have begun before that. */
    readonly #lookedUp = new Map<string, number>();

    constructor({ serverDistDir = '.next/server' }: { serverDistDir?: string }) {
      this.#folder = serverDistDir;
    }

    async get(key: string, context: KeyContext): Promise<PageEntry | null> {
      const isFetch = context.kind === 'FETCH';
      const readerTags = [...(context.tags ?? []), ...(context.softTags ?? [])];
      const found = await entries().read<Page>(this.#keyOf(key, isFetch), readerTags);
      if (!this.#lookedUp.has(key)) this.#lookedUp.set(key, now());
      if (found === undefined) return null;
      const { value, lastModified, cacheControl } = found.data;
      const entry = { value: copy(value, (pairs) => new Map(pairs)), lastModified, cacheControl };
      if (!found.isStale) return entry;

      // Next takes no word for stale, so the entry is made older than its `revalidate`.
      if (isFetch) return backdated(entry, context.revalidate || value?.revalidate || 0);
      return {
        ...backdated(entry, 1),
        cacheControl: { revalidate: 1, expire: cacheControl?.expire },
      };
    }

    async set(key: string, given: object | null, context: KeyContext): Promise<void> {
      const value: Value<Map<string, Buffer>> | null = given;
      const { cacheControl, fetchCache = false } = context;
      const began = this.#lookedUp.get(key) ?? this.#created;
      this.#lookedUp.delete(key);
      const header = value?.headers?.[TAGS_HEADER];
      const tags = typeof header === 'string' ? header.split(',') : [...(context.tags ?? [])];
      const data: Page = {
        value: copy(value, (segments) => [...segments]),
        lastModified: Math.floor(now()),
        cacheControl,
      };
      const rendered = { data, tags, began, expire: cacheControl?.expire };
      await entries().write(this.#keyOf(key, fetchCache), async () => rendered);
    }

    async revalidateTag(tags: string | string[], durations?: Durations): Promise<void> {
      await entries().revalidate([tags].flat(), durations);
    }

    resetRequestCache(): void {}

    /** A page names its build's scripts. Fetched data outlives a deploy, as in Next's own cache. */
    #keyOf(key: string, isFetch: boolean): string {
      if (isFetch) return `fetch:${key}`;
      build ??= buildIn(this.#folder);
      return `page:${build}:${key}`;
    }
  };
}

/** Next edits the headers of what it holds, and memory gives every reader the same object. */
function copy<From, To>(
  value: Value<From> | null,
  convert: (segments: From) => To,
): Value<To> | null {
  if (value === null) return null;
  const { headers, segmentData, ...rest } = value;
  return {
    ...rest,
    ...(headers && { headers: { ...headers } }),
    ...(segmentData && { segmentData: convert(segmentData) }),
  };
}

function backdated(entry: PageEntry, seconds: number): PageEntry {
  return { ...entry, lastModified: Math.min(entry.lastModified, now() - (seconds + 1) * 1000) };
}

function buildIn(serverFolder: string): string {
  const file = join(serverFolder, '..', 'BUILD_ID');
  try {
    // With a `deploymentId`, Next gives every build the same id.
    const ids = [readFileSync(file, 'utf8').trim(), process.env.NEXT_DEPLOYMENT_ID];
    return ids.filter(Boolean).join('+');
  } catch (cause) {
    const message = `The build's id cannot be read from ${file}. Give nextHandlers a buildId.`;
    throw new ArgumentError('INVALID_OPTION', message, { cause });
  }
}
