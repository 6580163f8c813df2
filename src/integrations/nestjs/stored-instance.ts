import { isPlainObject } from '../../stores/codec/classes.js';

type Fields = Record<string, unknown>;

/** An instance of a class, as it may be seen by `JSON.stringify` and by a serializer. */
export interface StoredInstance {
  /** Its own fields, which is what a serializer reads. */
  readonly fields: Fields;
  /** What its `toJSON` gave, if it has one. */
  readonly json?: unknown;
  /** The names of more fields, whose values are in `json` as they are. */
  readonly shared?: readonly string[];
}

/**
 * Of an instance with a `toJSON`, only the fields which that names are kept: the rest is secret, or
 * an ORM's state. Without `withOriginals`, so are only those whose values it leaves as they are.
 */
export function toStored(instance: { toJSON?: unknown }, withOriginals: boolean): StoredInstance {
  const own = Object.entries(instance).filter(([, field]) => typeof field !== 'function');
  const json = typeof instance.toJSON === 'function' ? instance.toJSON() : instance;
  if (json === instance) return { fields: Object.fromEntries(own) };
  const named = isPlainObject(json) ? own.filter(([name]) => Object.hasOwn(json, name)) : [];
  const changed = withOriginals ? named.filter(([name, field]) => json[name] !== field) : [];
  const shared = named.filter(([name, field]) => json[name] === field).map(([name]) => name);
  return { fields: Object.fromEntries(changed), json, shared };
}

export function fromStored({ fields, json, shared }: StoredInstance, prototype: object): unknown {
  if (shared === undefined) return Object.setPrototypeOf(fields, prototype);
  // An id or a decimal: its text serves better than an empty instance.
  if (typeof json !== 'object' || json === null) return json;
  const define = (name: string, value: unknown, enumerable: boolean) =>
    Object.defineProperty(fields, name, { value, enumerable, writable: true, configurable: true });
  // What only `toJSON` gave can be read, but is not listed: `@Exclude` knows nothing of it.
  for (const [name, value] of Object.entries(isPlainObject(json) ? json : {})) {
    if (!Object.hasOwn(fields, name)) define(name, value, shared.includes(name));
  }
  define('toJSON', () => json, false);
  return Object.setPrototypeOf(fields, prototype);
}
