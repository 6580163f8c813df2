import { type ClassCodec, ClassRegistry } from '../../stores/codec/classes.js';
import { flatten } from '../../stores/codec/flatten.js';
import { revive } from '../../stores/codec/revive.js';
import { digest } from '../http/keys.js';
import { isNative, sourceOf } from './hidden-state.js';
import {
  asText,
  asVisible,
  asWhole,
  fromStored,
  isMongooseModel,
  jsonOf,
  type StoredInstance,
} from './stored-instance.js';

/** The stores' own codec keeps these. Of a class that extends one, it keeps only that part. */
const BUILT_IN = [Array, Date, Map, Set, RegExp, Uint8Array, Buffer];

/**
 * How much is kept of an instance that has a `toJSON`: all of it, the fields which that names, or
 * only what it gives.
 */
type Detail = 'whole' | 'named' | 'json';

export interface EncodedResult {
  readonly text: string;
  /** Whether decoding gives back all that the result held, and not only the same JSON. */
  readonly exact: boolean;
}

const codecs = new WeakMap<object, ResultCodec>();

/**
 * Turns one handler's results into text and back, with their classes. A serializer that runs after
 * the cache finds `@Exclude` by an object's class, so plain data from Redis would expose every field.
 *
 * Classes are learned from the handler's results. Text that names a class which this process has not
 * seen yet cannot be decoded, and so is never served.
 */
export class ResultCodec {
  readonly #learned = new ClassRegistry([]);
  readonly #learning: ClassRegistry;
  // The state of the encoding in progress.
  #detail: Detail = 'named';
  #exact = true;

  static of(handler: object): ResultCodec {
    const codec = codecs.get(handler) ?? new ResultCodec();
    codecs.set(handler, codec);
    return codec;
  }

  private constructor() {
    const { byPrototype, byName } = this.#learned;
    const get = (prototype: object | null) => {
      const codec = byPrototype.get(prototype) ?? this.#learn(prototype);
      this.#exact &&= codec !== undefined || BUILT_IN.some((type) => type.prototype === prototype);
      return codec;
    };
    this.#learning = { byName, byPrototype: Object.assign(new Map(), { get }) };
  }

  /** Leaves out what a `toJSON` hides. Undefined for a result that cannot be stored, such as a cycle. */
  encode(result: unknown): EncodedResult | undefined {
    // A `toJSON` is often there to break a cycle, which the fields that it replaces still have.
    return this.#encode(result, 'named') ?? this.#encode(result, 'json');
  }

  /** Text that holds all of the result, or undefined if no text can. */
  encodeWhole(result: unknown): string | undefined {
    const encoded = this.#encode(result, 'whole');
    return encoded?.exact ? encoded.text : undefined;
  }

  decode(text: string): unknown {
    try {
      const { data, note } = JSON.parse(text);
      return revive(data, note, this.#learned);
    } catch {
      return undefined;
    }
  }

  #encode(result: unknown, detail: Detail): EncodedResult | undefined {
    this.#detail = detail;
    this.#exact = true;
    try {
      const { data, note } = flatten(result, 'result', this.#learning);
      const text = `{"data":${JSON.stringify(data)}${note === undefined ? '' : `,"note":${note}`}}`;
      return { text, exact: this.#exact };
    } catch {
      return undefined;
    }
  }

  #learn(prototype: object | null): ClassCodec | undefined {
    const name = prototype && nameOf(prototype);
    if (prototype === null || !name) return undefined;
    if (this.#learned.byName.has(name)) throw new Error('Two classes cannot be told apart.');
    const type = { prototype, constructor: undefined as unknown };
    const codec: ClassCodec = {
      class: prototype.constructor as ClassCodec['class'],
      name,
      encode: (instance) => {
        const isField = Object.hasOwn(instance, 'constructor') && prototype.constructor === Object;
        type.constructor ??= (isField ? instance : prototype).constructor;
        const json = jsonOf(instance);
        const triesWhole = json === instance || this.#detail === 'whole';
        const exact =
          asText(instance, json, type) ?? (triesWhole ? asWhole(instance, type) : undefined);
        this.#exact &&= exact !== undefined;
        return exact ?? asVisible(instance, json, this.#detail === 'named');
      },
      decode: (stored: unknown) => fromStored(stored as StoredInstance, type) as object,
    };
    this.#learned.byName.set(name, codec);
    this.#learned.byPrototype.set(prototype, codec);
    return codec;
  }
}

/** A name that is the same in every process with the same code. Undefined for a built-in type. */
function nameOf(prototype: object): string | undefined {
  const type = prototype.constructor as unknown as { name: string; prototype: unknown } | undefined;
  const named = (name: string, code: string) => `${name}#${digest(code).slice(0, 8)}`;
  if (type?.prototype !== prototype) {
    // decimal.js and its relatives have a prototype that does not point back to a class.
    const { toJSON } = prototype as { toJSON?: unknown };
    return toJSON ? named('', Object.keys(prototype) + sourceOf(toJSON)) : undefined;
  }
  if (isNative(type) || BUILT_IN.some((base) => prototype instanceof base)) return undefined;
  // All of Mongoose's models have one name and one source, and so have its subdocuments.
  const isDocument = isMongooseModel(type) || 'ownerDocument' in prototype;
  if (!isDocument) return named(type.name, sourceOf(type));
  const fields = Object.keys(prototype).join();
  return named(isMongooseModel(type) ? type.modelName : type.name, fields);
}
