import { randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { ResultCodec } from './result-codec.js';
import type { ResultSnapshot } from './result-snapshot.js';

/** What a route's key holds. */
export interface StoredResult {
  readonly nestjs: 1;
  /** Random. The keys of other variants hold it, so deleting this entry puts them out of reach. */
  readonly id: string;
  /** The request headers that the result depends on. */
  readonly vary: readonly string[];
  /** A hash of those headers' values and of the route's `identity`. */
  readonly variant: string;
  readonly text: string;
  /** Says that `text` cannot rebuild the result, so only the process that made it may serve it. */
  readonly local?: true;
}

const MAX_LOCAL_RESULTS = 1000;
const MAX_LOCAL_CHARACTERS = 16_000_000;

/** For as long as their entry stays in a memory tier. */
const snapshots = new WeakMap<StoredResult, ResultSnapshot>();
/** Those of `local` entries again, by id, because any other tier gives back a new object. */
let localSnapshots: LRUCache<string, ResultSnapshot> | undefined;

export function randomId(): string {
  return randomBytes(9).toString('base64url');
}

export function isStoredResult(value: unknown): value is StoredResult {
  const { nestjs, id, vary, text } = (value ?? {}) as Partial<StoredResult>;
  return nestjs === 1 && typeof id === 'string' && Array.isArray(vary) && typeof text === 'string';
}

/** `body` is what the result was sent as. */
export function toStoredResult(
  snapshot: ResultSnapshot,
  body: unknown,
  audience: Pick<StoredResult, 'vary' | 'variant'>,
): StoredResult {
  const stored: StoredResult = {
    nestjs: 1,
    id: randomId(),
    ...audience,
    ...snapshot.textFor(body),
  };
  if (snapshot.hasCopy) snapshots.set(stored, snapshot);
  if (stored.local) {
    localSnapshots ??= new LRUCache({ max: MAX_LOCAL_RESULTS, maxSize: MAX_LOCAL_CHARACTERS });
    localSnapshots.set(stored.id, snapshot, { size: stored.text.length });
  }
  return stored;
}

/**
 * A copy for each request, because an outer interceptor may write its user's data into it.
 * Undefined if this process cannot rebuild the result.
 */
export function resultOf(stored: StoredResult, codec: ResultCodec): unknown {
  if (stored.local) return (snapshots.get(stored) ?? localSnapshots?.get(stored.id))?.restore();
  return snapshots.get(stored)?.restore() ?? codec.decode(stored.text);
}
