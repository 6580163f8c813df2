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

/** Stands before the code of a lone surrogate in a key. U+FFFF is no character, so no text holds this. */
const SURROGATE_MARK = `\uffff${RESERVED_PREFIX}`;
const LONE_SURROGATE = /\p{Surrogate}/gu;
const MARKED_SURROGATE = new RegExp(`${SURROGATE_MARK}(d[89a-f][\\da-f]{2})`, 'g');

/** UTF-8 turns every lone surrogate into the same bytes, so two such keys would share an entry. */
export function escapeSurrogates(text: string): string {
  return text.replace(LONE_SURROGATE, (half) => SURROGATE_MARK + half.charCodeAt(0).toString(16));
}

export function restoreSurrogates(key: string): string {
  return key.replace(MARKED_SURROGATE, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));
}

/** Checks a caller's key and returns it as well-formed text, after `prefix`. */
export function toKey(key: unknown, prefix: string, maxLength: number): string {
  if (typeof key !== 'string' && !Number.isFinite(key)) {
    const message = `The key is ${show(key)}, which is not a string or a finite number. Turn it into a string first.`;
    throw new ArgumentError('INVALID_KEY', message);
  }
  const full = prefix + key;
  if (full.length > maxLength) {
    throw invalidKey(
      full,
      `has ${full.length} characters, past the limit of ${maxLength}. Hash it or raise maxKeyLength`,
    );
  }
  if (full.startsWith(RESERVED_PREFIX)) {
    throw invalidKey(full, `starts with the reserved "${RESERVED_PREFIX}". Give it another prefix`);
  }
  return full.isWellFormed() ? full : escapeSurrogates(full);
}

/** The key prefix for a namespace or a cached function. No name's prefix starts another's. */
export function prefixFor(name: string): string {
  return `${name.replaceAll('%', '%25').replaceAll(':', '%3A')}:`;
}

function invalidKey(key: unknown, problem: string): ArgumentError {
  return new ArgumentError('INVALID_KEY', `The key ${show(key)} ${problem}.`);
}
