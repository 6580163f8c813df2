import { escapeSurrogates, RESERVED_PREFIX } from './keys.js';

/** Literal pieces of a key, with any text allowed between them: `a*b` is `['a', 'b']`. */
export type KeyPattern = readonly string[];

/** Reads a pattern in which only `*` is special. `prefix` is literal, stars and all. */
export function parsePattern(text: string, prefix = ''): KeyPattern {
  const [first = '', ...rest] = escapeSurrogates(text).split('*');
  return [prefix + first, ...rest.filter((piece, at) => piece !== '' || at === rest.length - 1)];
}

export function prefixPattern(prefix: string): KeyPattern {
  return [prefix, ''];
}

/** Never true for a reserved key. It does not backtrack, so no pattern can make it run away. */
export function matches(pattern: KeyPattern, key: string): boolean {
  const first = pattern[0] ?? '';
  if (!key.startsWith(first) || key.startsWith(RESERVED_PREFIX)) return false;
  if (pattern.length <= 1) return key === first;
  let from = first.length;
  for (let at = 1; at < pattern.length - 1; at++) {
    const piece = pattern[at] ?? '';
    const found = key.indexOf(piece, from);
    if (found < 0) return false;
    from = found + piece.length;
  }
  const last = pattern[pattern.length - 1] ?? '';
  return key.length - last.length >= from && key.endsWith(last);
}

/** What a sweep removes: the users' keys that match a pattern, or everything. */
export type KeySelector = KeyPattern | 'all';

export function covers(selector: KeySelector, key: string): boolean {
  return selector === 'all' || matches(selector, key);
}
