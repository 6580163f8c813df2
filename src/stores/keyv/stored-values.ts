import { reasonOf, show, ValueError } from '../../support/errors.js';
import {
  createEntry,
  type Entry,
  type Extras,
  keptUntil,
  type TagStamp,
} from '../../tier/entry.js';

export const MARK = '__tierkeep';
const VERSION = 1;

/** Stands in for a value whose entry needs more than Keyv's one expiry. JSON has no `Infinity`. */
interface Wrapper {
  readonly [MARK]: typeof VERSION;
  readonly value?: unknown;
  readonly expires?: number | undefined;
  readonly tags?: readonly TagStamp[] | undefined;
  readonly metadata?: unknown;
  readonly sliding?: { readonly ttl: number; readonly limit?: number | undefined } | undefined;
}

/** What to store as Keyv's `value`: the value itself where that says it all. */
export function toStoredValue(entry: Entry, marked = looksMarked(entry.value)): unknown {
  const { value, expires, extras } = entry;
  if (!extras && keptUntil(entry) <= expires && !marked) return value;
  const sliding = extras?.sliding;
  return {
    [MARK]: VERSION,
    value,
    expires: finite(expires),
    tags: extras?.tags,
    metadata: extras?.metadata,
    sliding: sliding && { ttl: sliding.ttl, limit: finite(sliding.limit) },
  } satisfies Wrapper;
}

/** The entry in what Keyv read. Throws if it is not one. */
export function fromRow(row: unknown): Entry {
  if (isLease(row)) return createEntry(undefined, 0);
  if (!isRow(row)) throw new Error('it was not written by Keyv');
  const until = row.expires ?? Infinity;
  if (!isMarked(row.value)) return createEntry(row.value, until);

  const wrapper = row.value;
  if (wrapper[MARK] !== VERSION) {
    throw new Error(`it has format ${show(wrapper[MARK])}, which this version does not know`);
  }
  if (!isWellFormed(wrapper)) throw new Error('its wrapper is damaged');
  return createEntry(wrapper.value, wrapper.expires ?? Infinity, until, extrasOf(wrapper));
}

export function unreadable(key: string, cause: unknown): ValueError {
  // A parser's message quotes the stored text, which may be private.
  const reason = cause instanceof SyntaxError ? 'it is not JSON' : reasonOf(cause);
  return new ValueError(
    'UNREADABLE_ENTRY',
    `The entry of ${show(key)} cannot be read: ${reason}. Set or delete the key.`,
    { cause },
  );
}

export function isMarked(value: unknown): value is Wrapper {
  return typeof value === 'object' && value !== null && MARK in value;
}

/** Also true for a value that only turns into something marked once it is serialized. */
function looksMarked(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (MARK in value) return true;
  if (value instanceof Date || value instanceof Uint8Array) return false;
  return 'toJSON' in value && typeof value.toJSON === 'function' && isMarked(value.toJSON());
}

/** What a `redisStore` on the same keys keeps in an absent key while it loads it. */
function isLease(row: unknown): boolean {
  return typeof (row as { tierkeep?: { lease?: unknown } } | null)?.tierkeep?.lease === 'string';
}

function isRow(row: unknown): row is { value?: unknown; expires?: number | null } {
  if (typeof row !== 'object' || row === null || Array.isArray(row)) return false;
  if (typeof (Reflect.get(row, 'expires') ?? 0) !== 'number') return false;
  // JSON leaves out a value that is undefined.
  return 'value' in row || Object.keys(row).every((name) => name === 'expires');
}

function isWellFormed({ expires, tags, sliding }: Wrapper): boolean {
  const isStamp = (stamp: unknown): boolean =>
    Array.isArray(stamp) && typeof stamp[0] === 'string' && typeof stamp[1] === 'string';
  return (
    typeof (expires ?? 0) === 'number' &&
    (!tags || (Array.isArray(tags) && tags.every(isStamp))) &&
    (!sliding || (typeof sliding.ttl === 'number' && typeof (sliding.limit ?? 0) === 'number'))
  );
}

function extrasOf({ tags, metadata, sliding }: Wrapper): Extras | undefined {
  if (!tags && !sliding && metadata === undefined) return undefined;
  return {
    tags: tags ?? undefined,
    metadata,
    sliding: sliding ? { ttl: sliding.ttl, limit: sliding.limit ?? Infinity } : undefined,
  };
}

function finite(timestamp: number): number | undefined {
  return timestamp === Infinity ? undefined : timestamp;
}
