// The parts of Next's two contracts that the handlers use. They are declared here because Next has
// them only under `next/dist`. `scripts/test-next` checks them against its types.

/** How long the entries of a revalidated tag may still be served, in seconds. */
export interface Durations {
  expire?: number;
}

/** A page's lifetime in seconds. */
export interface CacheControl {
  revalidate: number | false;
  expire: number | undefined;
}

/** What Next gives `cacheHandler` with a key. */
export interface KeyContext {
  kind?: string;
  fetchCache?: boolean;
  tags?: string[];
  softTags?: string[];
  revalidate?: number | false;
  cacheControl?: CacheControl;
}

export interface PageEntry {
  lastModified: number;
  // biome-ignore lint/suspicious/noExplicitAny: Next gets back the type that it has stored.
  value: any;
  cacheControl?: CacheControl;
}

/** An instance of `cacheHandler`. Next makes one for each request. */
export interface PageHandler {
  get(key: string, context: KeyContext): Promise<PageEntry | null>;
  set(key: string, value: object | null, context: KeyContext): Promise<void>;
  revalidateTag(tags: string | string[], durations?: Durations): Promise<void>;
  resetRequestCache(): void;
}

export type PageHandlerClass = new (context: { serverDistDir?: string }) => PageHandler;

/** The result of a `'use cache'` function. `timestamp` is in ms, and the other times in seconds. */
export interface FunctionEntry {
  value: ReadableStream<Uint8Array>;
  tags: string[];
  stale: number;
  timestamp: number;
  expire: number;
  revalidate: number;
}

/** A member of `cacheHandlers`. */
export interface FunctionHandler {
  get(key: string, softTags: string[]): Promise<FunctionEntry | undefined>;
  set(key: string, pendingEntry: Promise<FunctionEntry>): Promise<void>;
  refreshTags(): Promise<void>;
  getExpiration(tags: string[]): Promise<number>;
  updateTags(tags: string[], durations?: Durations): Promise<void>;
}

/** The clock by which Next dates entries. It never steps back. */
export function now(): number {
  return performance.timeOrigin + performance.now();
}
