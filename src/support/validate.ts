import { types } from 'node:util';
import { ArgumentError, show } from './errors.js';

/** A longer list of names is more noise than help in a message. */
const MOST_LISTED = 12;

/** What other libraries call our options and hooks. A name that only looks like one of these would mislead. */
const USUAL_NAMES = new Map([
  ...['maxAge', 'expires', 'expire', 'expiresIn', 'expiry', 'stdTTL', 'EX', 'PX'].map(
    (name) => [name, 'ttl'] as const,
  ),
  ['preGet', 'beforeGet'],
  ['postGet', 'afterGet'],
  ['preSet', 'beforeSet'],
  ['postSet', 'afterSet'],
  ['preDelete', 'beforeDelete'],
  ['postDelete', 'afterDelete'],
  ['windowMs', 'window'],
  ['points', 'limit'],
  ['maxSize', 'maxBytes'],
]);

/** Refuses anything but an object whose properties are all in `known`, and suggests a near one. */
export function checkOptions(options: unknown, known: readonly string[], owner: string): void {
  // A Date meant as an expiry, or a promise that was not awaited, would pass for no options at all.
  const mistaken = Array.isArray(options) || options instanceof Date || options instanceof Promise;
  if (typeof options !== 'object' || options === null || mistaken) {
    // An owner such as "An element of mset" names the options themselves.
    throw invalidOption(
      /^(An?|The) /.test(owner) ? owner : `The options of ${owner}`,
      options,
      'an object',
    );
  }
  for (const name in options) {
    if (known.includes(name)) continue;
    throw new ArgumentError(
      'INVALID_OPTION',
      `${owner} has no option ${show(name)}. ${hint(name, known)}`,
    );
  }
}

/** Refuses the name of an event or a hook that is not in `known`, and suggests a near one. */
export function checkName(name: unknown, known: readonly string[], kind: 'event' | 'hook'): void {
  if (known.includes(name as string)) return;
  const advice = hint(typeof name === 'string' ? name : '', known);
  throw new ArgumentError('INVALID_ARGUMENT', `There is no ${kind} ${show(name)}. ${advice}`);
}

/** What to tell someone who gave a name that is not in `known`. */
export function hint(name: string, known: readonly string[]): string {
  const usual = USUAL_NAMES.get(name);
  const meant = usual === undefined ? nearest(name, known) : known.find((each) => each === usual);
  if (meant !== undefined) return `Did you mean "${meant}"?`;
  if (known.length === 0 || known.length > MOST_LISTED) return 'Remove it, or check its name.';
  return `Choose from: ${known.join(', ')}.`;
}

/** The error for an option whose value is not `expected`. */
export function invalidOption(name: string, value: unknown, expected: string): ArgumentError {
  return new ArgumentError('INVALID_OPTION', mustBe(name, value, expected));
}

/** The error for a positional argument whose value is not `expected`. */
export function invalidArgument(name: string, value: unknown, expected: string): ArgumentError {
  return new ArgumentError('INVALID_ARGUMENT', mustBe(name, value, expected));
}

/** A value of the right kind is not told that it must be an array and not an array. */
function mustBe(name: string, value: unknown, expected: string): string {
  const rule = `${name} must be ${expected}`;
  if (Array.isArray(value) && /\b(array|list)\b/.test(expected)) {
    return `${rule}. The one given ${value.length === 0 ? 'is empty' : `has a length of ${value.length}, and does not fit`}.`;
  }
  const isRightKind = expected.includes(show(value)) && /^an? /.test(show(value));
  return isRightKind ? `${rule}. The one given does not fit.` : `${rule}, not ${show(value)}.`;
}

export function checkBoolean(value: unknown, name: string): boolean {
  if (typeof value === 'boolean') return value;
  throw invalidOption(name, value, 'true or false');
}

/** A whole number, `least` or more. */
export function checkCount(value: unknown, name: string, least = 1): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= least) return value;
  throw invalidOption(name, value, `a whole number, ${least} or more`);
}

export function checkFunction<F>(value: F, name: string): F {
  if (typeof value === 'function') return value;
  throw invalidOption(name, value, 'a function');
}

/** For a function whose result is used at once. Nobody would handle the rejection of an async one. */
export function checkSyncFunction<F>(value: F, name: string): F {
  if (!types.isAsyncFunction(checkFunction(value, name))) return value;
  throw new ArgumentError('INVALID_OPTION', `${name} must return at once. Remove its \`async\`.`);
}

export function checkText(value: unknown, name: string): string {
  if (typeof value === 'string' && value !== '' && value.isWellFormed()) return value;
  throw invalidOption(name, value, 'a non-empty, well-formed string');
}

export function checkChoice<T extends string>(
  value: unknown,
  name: string,
  choices: readonly T[],
): T {
  const choice = choices.find((candidate) => candidate === value);
  if (choice !== undefined) return choice;
  throw invalidOption(name, value, `one of ${choices.map((each) => `'${each}'`).join(', ')}`);
}

/** The name in `known` that `name` is a slip for, or that it starts like. Undefined if none is near. */
export function nearest(name: string, known: readonly string[]): string | undefined {
  const typed = name.slice(0, 64).toLowerCase();
  const slips = Math.max(Math.min(2, Math.floor(typed.length / 2)), Math.floor(typed.length / 4));
  const distances = known.map((each) => {
    const candidate = each.toLowerCase();
    const distance = editDistance(typed, candidate);
    const [short, long] = typed.length < candidate.length ? [typed, candidate] : [candidate, typed];
    return distance <= slips || (short.length >= 4 && long.startsWith(short)) ? distance : Infinity;
  });
  const least = Math.min(...distances);
  return least === Infinity ? undefined : known[distances.indexOf(least)];
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (const letter of from) {
    let diagonal = 0;
    let left = Infinity;
    row = row.map((above, column) => {
      const replace = column === 0 ? Infinity : diagonal + (letter === to[column - 1] ? 0 : 1);
      left = Math.min(above + 1, left + 1, replace);
      diagonal = above;
      return left;
    });
  }
  return row[to.length] ?? 0;
}
