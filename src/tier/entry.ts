/** A tag, and the token that it had when the entry's value was read from the origin. */
export type TagStamp = readonly [tag: string, token: string];

/** What few entries need. It is kept apart so that a plain entry stays small. */
export interface Extras {
  readonly tags?: readonly TagStamp[] | undefined;
  readonly metadata?: unknown;
  /** Each hit moves the expiry to `ttl` ms ahead, but never past the timestamp `limit`. */
  readonly sliding?: { readonly ttl: number; readonly limit: number } | undefined;
}

/** One tier's copy of a value. Entries are never changed, so tiers and callers can share them. */
export interface Entry<T = unknown> {
  readonly value: T;
  /** The timestamp at which the value turns stale, or `Infinity`. */
  readonly expires: number;
  /**
   * The timestamp at which the tier drops this copy, where that is not `expires`: later when it may
   * be served stale (up to `Infinity`), earlier when the copy is capped.
   */
  readonly until: number | undefined;
  readonly extras: Extras | undefined;
}

/** Every entry is made here, so that all have one shape and the hot path stays monomorphic. */
export function createEntry<T>(
  value: T,
  expires: number,
  until = expires,
  extras?: Extras,
): Entry<T> {
  return { value, expires, until: until === expires ? undefined : until, extras };
}

/** The timestamp from which no tier may return this copy. */
export function keptUntil(entry: Entry): number {
  return entry.until ?? entry.expires;
}

/** Whether there is a fresh value. A cached `undefined` is none. */
export function isLive(entry: Entry | undefined, now: number): entry is Entry {
  return entry !== undefined && now < entry.expires && entry.value !== undefined;
}

/** The same entry, dropped no later than the timestamp `limit`. */
export function capped<T>(entry: Entry<T>, limit: number): Entry<T> {
  if (keptUntil(entry) <= limit) return entry;
  return createEntry(entry.value, entry.expires, limit, entry.extras);
}

/** The same entry with another expiry. It is kept stale for as long after that as it was before. */
export function expiringAt<T>(entry: Entry<T>, expires: number): Entry<T> {
  const grace = keptUntil(entry) > entry.expires ? keptUntil(entry) - entry.expires : 0;
  return createEntry(entry.value, expires, expires + grace, entry.extras);
}
