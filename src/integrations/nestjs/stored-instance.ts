import { isDeepStrictEqual } from 'node:util';
import { isPlainObject } from '../../stores/codec/classes.js';
import { hasHiddenState } from './hidden-state.js';

type Fields = Record<string, unknown>;
type Instance = { toJSON?: unknown };

/** A class as an instance shows it. In decimal.js, `constructor` is a field of each instance. */
export interface ResultClass {
  readonly prototype: object;
  readonly constructor: unknown;
}

/** An instance as `JSON.stringify` and a serializer may see it. */
interface StoredFields {
  /** Its own fields, which is what a serializer reads. */
  readonly fields: Fields;
  /** What its `toJSON` gave, if it has one. */
  readonly json?: unknown;
  /** The names of more fields, whose values are in `json` as they are. */
  readonly shared?: readonly string[];
}

export type StoredInstance =
  | StoredFields
  /** A decimal or an id, which its constructor makes again from this text. */
  | { readonly text: string }
  /** A Mongoose document, as its model's `hydrate` takes it. */
  | { readonly document: Fields };

interface MongooseDocument {
  toObject(options: object): Fields;
}

interface MongooseModel {
  readonly modelName: string;
  hydrate(data: Fields, projection: object, options: object): MongooseDocument;
}

const AS_IN_THE_DATABASE = {
  transform: false,
  virtuals: false,
  getters: false,
  minimize: false,
  flattenMaps: true,
};

export function isMongooseModel(type: unknown): type is MongooseModel {
  const { modelName, hydrate } = (type ?? {}) as Partial<MongooseModel>;
  return typeof modelName === 'string' && typeof hydrate === 'function';
}

/** The instance as the text that its `toJSON` gave, if its constructor makes an equal one of that. */
export function asText(instance: object, json: unknown, type: ResultClass) {
  if (typeof json !== 'string') return undefined;
  try {
    const rebuilt = fromStored({ text: json }, type) as { toJSON(): unknown };
    const isEqual = rebuilt.toJSON() === json && isDeepStrictEqual(rebuilt, instance);
    return isEqual ? { text: json } : undefined;
  } catch {
    return undefined;
  }
}

/** All of the instance's state, whatever its `toJSON` hides. Undefined if data cannot hold it. */
export function asWhole(instance: object, type: ResultClass): StoredInstance | undefined {
  if (isMongooseModel(type.constructor)) {
    const document = (instance as MongooseDocument).toObject(AS_IN_THE_DATABASE);
    // A schema's hooks may change what is hydrated, by decrypting it for example.
    const rebuilt = hydrate(type.constructor, document).toObject(AS_IN_THE_DATABASE);
    return isDeepStrictEqual(rebuilt, document) ? { document } : undefined;
  }
  const own = dataFieldsOf(instance);
  const isAll = own.length === Reflect.ownKeys(instance).length && !hasHiddenState(type.prototype);
  return isAll ? { fields: Object.fromEntries(own) } : undefined;
}

export function jsonOf(instance: Instance): unknown {
  return typeof instance.toJSON === 'function' ? instance.toJSON() : instance;
}

/**
 * Of an instance with a `toJSON`, only the fields which that names are kept: the rest is secret, or
 * an ORM's state. Without `withOriginals`, so are only those whose values it leaves as they are.
 */
export function asVisible(instance: object, json: unknown, withOriginals: boolean): StoredInstance {
  const own = dataFieldsOf(instance);
  if (json === instance) return { fields: Object.fromEntries(own) };
  const visible = isPlainObject(json) ? json : {};
  const named = own.filter(([name]) => Object.hasOwn(visible, name));
  const changed = withOriginals ? named.filter(([name, field]) => visible[name] !== field) : [];
  const shared = named.filter(([name, field]) => visible[name] === field).map(([name]) => name);
  return { fields: Object.fromEntries(changed), json, shared };
}

export function fromStored(stored: StoredInstance, type: ResultClass): unknown {
  if ('text' in stored) return new (type.constructor as new (text: string) => object)(stored.text);
  if ('document' in stored) return hydrate(type.constructor as MongooseModel, stored.document);
  return fromFields(stored, type.prototype);
}

function dataFieldsOf(instance: object): [string, unknown][] {
  return Object.entries(instance).filter(([, field]) => typeof field !== 'function');
}

function hydrate(model: MongooseModel, document: Fields): MongooseDocument {
  // Without a projection, the fields that a query did not select would get their defaults.
  const projection = Object.fromEntries(Object.keys(document).map((name) => [name, 1]));
  return model.hydrate(document, projection, { hydratedPopulatedDocs: true });
}

function fromFields({ fields, json, shared }: StoredFields, prototype: object): unknown {
  if (shared === undefined) return Object.setPrototypeOf(fields, prototype);
  // Its text serves better than an empty instance.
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
