import type { Keyv } from 'keyv';
import { RESERVED_PREFIX } from '../../tier/keys.js';
import type { AdapterProfile } from './adapters/profile.js';
import { asKeyv6, prefixOf } from './shape.js';

const ESCAPED = `${RESERVED_PREFIX}key:`;

/** The key to give the Keyv for a cache's key, or undefined if its store cannot hold one. */
export type KeyMapper = (key: string) => string | undefined;

/** Most keys stay as they are. One that would be dropped, or share another's entry, is escaped. */
export function createKeyMapper(keyv: Keyv, profile: AdapterProfile): KeyMapper {
  const keyv6 = asKeyv6(keyv);
  const prefix = prefixOf(keyv);
  const mangles: (key: string) => boolean = keyv6
    ? (key) => key === '' || (keyv6.sanitize.enabled && keyv6.sanitize.cleanKey(key) !== key)
    : // Keyv 5 adds no prefix to a key that starts with it, so `keyv:a` would be `a`.
      (key) => (prefix === '' ? key === '' : key.startsWith(prefix));

  return (key) => {
    const safe = mangles(key) || profile.mangles?.(key) ? escapeKey(key) : key;
    return profile.fit ? profile.fit(safe) : safe;
  };
}

function escapeKey(key: string): string {
  return ESCAPED + encodeURIComponent(key).replaceAll('-', '%2D');
}

/** The cache's key for one that the store lists. */
export function originalKey(stored: string): string {
  if (!stored.startsWith(ESCAPED)) return stored;
  try {
    return decodeURIComponent(stored.slice(ESCAPED.length));
  } catch {
    // Someone else wrote it. It stays a reserved key, which only `clear` touches.
    return stored;
  }
}
