import { types } from 'node:util';
import { isPlainPrototype } from '../stores/codec/hidden-state.js';
import { ArgumentError, show } from '../support/errors.js';
import { invalidOption } from '../support/validate.js';
import { type IdText, textOfId } from './ids.js';

export type IdOf = (row: unknown) => unknown;

/**
 * What `fetchMany` returned, by the text of each id. Anything that cannot be matched is refused:
 * taken for "not found", it would be cached as such.
 */
export function valuesById(
  result: unknown,
  asked: ReadonlyMap<string, unknown>,
  idOf: IdOf | undefined,
  idText: IdText | undefined,
): Map<string, unknown> {
  if (Array.isArray(result)) return ofRows(result, asked, idOf, idText);
  if (types.isMap(result)) {
    return new Map(
      Array.from(result, ([id, value]) => [
        textOfId(id, idText, 'A key of the Map', invalidOption),
        value,
      ]),
    );
  }
  if (isPlainObject(result)) return new Map(Object.entries(result));
  throw invalidOption('The result of fetchMany', result, 'an array of rows, a Map or a record');
}

/** Also true for one from another realm, such as a test runner's sandbox. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' && value !== null && isPlainPrototype(Object.getPrototypeOf(value))
  );
}

function ofRows(
  rows: unknown[],
  asked: ReadonlyMap<string, unknown>,
  idOf: IdOf | undefined,
  idText: IdText | undefined,
): Map<string, unknown> {
  const values = new Map<string, unknown>();
  const unnamed = (row: unknown): row is Error => row instanceof Error && !('id' in row);
  for (const row of rows) {
    if (row === undefined || row === null || unnamed(row)) continue;
    const id = idOf && !(row instanceof Error) ? idOf(row) : (row as { id?: unknown }).id;
    const what = idOf ? 'The result of idOf' : 'Without the idOf option, `row.id`';
    const text = textOfId(id, idText, what, invalidOption);
    if (asked.has(text)) values.set(text, values.has(text) ? severalRows(text) : row);
  }
  const firstError = rows.find(unnamed);
  if (firstError === undefined) return values;

  // An Error that names no id may stand for any that has no row, unless its place says which.
  const ids = [...asked.keys()];
  const inOrder =
    rows.length === ids.length &&
    ids.every((id, at) => !values.has(id) || values.get(id) === rows[at]);
  ids.forEach((id, at) => {
    if (!values.has(id)) values.set(id, inOrder ? (rows[at] ?? undefined) : firstError);
  });
  return values;
}

function severalRows(id: string): ArgumentError {
  return new ArgumentError(
    'INVALID_OPTION',
    `fetchMany returned several rows for the id ${show(id)}. To keep them all, return a Map from each id to an array.`,
  );
}
