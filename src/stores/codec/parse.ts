import { reasonOf, ValueError } from '../../support/errors.js';

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the stored text, which may be private.
    throw new Error('it is not JSON');
  }
}

export function unreadable(cause: unknown): ValueError {
  return new ValueError(
    'UNREADABLE_ENTRY',
    `A stored entry cannot be read: ${reasonOf(cause)}. Set or delete its key.`,
    { cause },
  );
}
