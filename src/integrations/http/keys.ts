import { createHash } from 'node:crypto';

/** Leaves room for prefixes within memcached's 250 bytes. */
const MAX_PLAIN_LENGTH = 160;
const KEPT_WHEN_HASHED = 96;
const NOT_PLAIN = /[^\x21\x22\x24-\x7e]/;
const EACH_NOT_PLAIN = new RegExp(NOT_PLAIN, 'g');

/**
 * `text` if it is short, printable ASCII. Otherwise its start, so that `deleteByPrefix` still finds
 * it, then `#` and a hash of all of it. Plain keys hold no `#`, so the two kinds never meet.
 */
export function boundedKey(text: string): string {
  if (text.length <= MAX_PLAIN_LENGTH && !NOT_PLAIN.test(text)) return text;
  return `${text.slice(0, KEPT_WHEN_HASHED).replace(EACH_NOT_PLAIN, '_')}#${digest(text)}`;
}

/** 32 URL-safe characters of SHA-256. */
export function digest(data: string | Uint8Array): string {
  // UTF-8 would turn every lone surrogate into the same bytes.
  const bytes = typeof data === 'string' ? Buffer.from(data, 'utf16le') : data;
  return createHash('sha256').update(bytes).digest('base64url').slice(0, 32);
}
