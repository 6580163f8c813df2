import { invalidArgument, invalidOption } from '../support/validate.js';
import type { LoaderId } from './options.js';

export type IdText = (id: object) => unknown;

const AN_ID = 'a string, a finite number or a bigint';

function isScalarId(id: unknown): id is LoaderId {
  return typeof id === 'string' || typeof id === 'bigint' || Number.isFinite(id);
}

/** The text by which ids are compared. `what` and `invalid` shape the error for a bad one. */
export function textOfId(
  id: unknown,
  idText: IdText | undefined,
  what = 'An id',
  invalid = invalidArgument,
): string {
  if (isScalarId(id)) return `${id}`;
  if (typeof id !== 'object' || id === null) throw invalid(what, id, AN_ID);
  if (idText === undefined) throw invalid(what, id, `${AN_ID} (an object needs the idText option)`);
  const text = idText(id);
  // The default `toString` would make all ids one, and give each the value of the first.
  if (isScalarId(text) && text !== '[object Object]') return `${text}`;
  throw invalidOption('The result of idText', text, 'text that identifies the id');
}
