import { createHash } from 'node:crypto';
import { ArgumentError, show } from '../support/errors.js';
import { LIMIT_PREFIX } from '../tier/keys.js';

/** Starts every digest, and no key that is kept as it is. */
const MARK = '#';
const LONGEST = 128;
/** What every store keeps faithfully. Without braces, no caller chooses a cluster slot. */
const PLAIN_KEY = /^[\w.:@/=+-]+$/;
const PLAIN_NAME = /^[\w.-]{1,64}$/;

/** Starts the ids that probes write. No caller's key has such an id. */
export const PROBE_ID = `${MARK}probe`;

export function checkKey(key: unknown): string {
  if (typeof key === 'string') return key;
  if (Number.isFinite(key)) return String(key);
  throw new ArgumentError(
    'INVALID_KEY',
    `The key ${show(key)} is not a string or a finite number. Turn it into a string first.`,
  );
}

/** A key of bounded length, so that a bound on keys is a bound on memory. */
export function toId(key: string): string {
  return key.length > LONGEST || key[0] === MARK ? digest(key) : key;
}

/** Starts each of a limiter's keys in a store. Another stored form would get another version. */
export function storedPrefix(name: string): string {
  return `${LIMIT_PREFIX}v1:${PLAIN_NAME.test(name) ? name : digest(name)}:`;
}

export function storedKey(prefix: string, id: string): string {
  return prefix + (id[0] === MARK || PLAIN_KEY.test(id) ? id : digest(id));
}

/** Of UTF-16, because UTF-8 would turn every lone surrogate into the same bytes. */
function digest(text: string): string {
  return MARK + createHash('sha256').update(text, 'utf16le').digest('base64url');
}
