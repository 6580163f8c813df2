type Fields = Record<string, unknown>;

/** The properties that an error has without listing them. */
const UNLISTED = ['name', 'message', 'stack', 'cause', 'errors'];
const STANDARD = [
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  AggregateError,
];

export function errorToData(error: Error): Fields {
  const keys = new Set([...UNLISTED, ...Object.keys(error)]);
  const fields = Array.from(keys, (key) => [key, Reflect.get(error, key)]);
  return Object.fromEntries(
    fields.filter(([, field]) => field !== undefined && typeof field !== 'function'),
  );
}

/** An error of the standard class with that name, or else an Error that bears the name. */
export function errorFromData(fields: Fields): Error {
  const { prototype } = STANDARD.find(({ name }) => name === fields.name) ?? Error;
  const error: Error = Object.setPrototypeOf(new Error(), prototype);
  // Its own stack would show where it was read, and not where it happened.
  delete error.stack;
  for (const [key, value] of Object.entries(fields)) {
    if (key === 'name' && value === prototype.name) continue;
    const enumerable = !UNLISTED.includes(key);
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}
