import { ArgumentError, show } from '../support/errors.js';

/** Starts every key that tierkeep keeps for itself. Users' keys may not, and patterns skip them. */
export const RESERVED_PREFIX = '__tierkeep:';
/** Tag tokens: ordinary entries, which `clear()` removes. */
export const TAG_PREFIX = `${RESERVED_PREFIX}tag:`;
/** Rate limiter state, which `clear()` leaves alone. */
export const LIMIT_PREFIX = `${RESERVED_PREFIX}limit:`;
/** Never written. Reading or deleting it shows whether a tier answers. */
export const PROBE_KEY = `${RESERVED_PREFIX}probe`;

/** A key as callers give it. A number stands for its decimal text. */
export type Key = string | number;

/** Checks a caller's key and returns it as text, after `prefix`. */
export function toKey(key: unknown, prefix: string, maxLength: number): string {
  if (typeof key !== 'string' && !Number.isFinite(key)) {
    throw invalidKey(key, 'is not a string or a finite number. Turn it into a string first');
  }
  const full = prefix + key;
  if (full.length > maxLength) {
    throw invalidKey(
      full,
      `has ${full.length} characters, past the limit of ${maxLength}. Hash it or raise maxKeyLength`,
    );
  }
  // UTF-8 turns every lone surrogate into the same bytes, so two such keys would share an entry.
  if (!full.isWellFormed()) throw invalidKey(full, 'holds a lone surrogate. Encode it first');
  if (full.startsWith(RESERVED_PREFIX)) {
    throw invalidKey(full, `starts with the reserved "${RESERVED_PREFIX}". Give it another prefix`);
  }
  return full;
}

/** The key prefix for a namespace or a cached function. No name's prefix starts another's. */
export function prefixFor(name: string): string {
  return `${name.replaceAll('%', '%25').replaceAll(':', '%3A')}:`;
}

function invalidKey(key: unknown, problem: string): ArgumentError {
  return new ArgumentError('INVALID_KEY', `The key ${show(key)} ${problem}.`);
}
