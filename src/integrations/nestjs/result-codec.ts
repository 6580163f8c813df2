import { type ClassCodec, ClassRegistry } from '../../stores/codec/classes.js';
import { flatten } from '../../stores/codec/flatten.js';
import { revive } from '../../stores/codec/revive.js';
import { digest } from '../http/keys.js';
import { fromStored, type StoredInstance, toStored } from './stored-instance.js';

/** The stores' own codec knows how to keep these, and what extends them. */
const BUILT_IN = [Array, Date, Map, Set, RegExp, Uint8Array];

/** `this.#name`, or what TypeScript, SWC and esbuild make of it for an older target. */
const READS_PRIVATE = /\.#[\w$]|_class_?private_?field_?get|__privateGet/i;

const codecs = new WeakMap<object, ResultCodec>();

/**
 * Turns one handler's results into text and back, with their classes. A serializer that runs after
 * the cache finds `@Exclude` by an object's class, so plain data from Redis would expose every field.
 *
 * Classes are learned from the handler's results. Text that names a class which this process has not
 * seen yet cannot be decoded, and so is never served.
 */
export class ResultCodec {
  /** Whether a result has had private fields that a serializer may read, and a rebuilt one lacks. */
  losesState = false;
  readonly #learned = new ClassRegistry([]);
  readonly #learning: ClassRegistry;
  #withOriginals = true;

  static of(handler: object): ResultCodec {
    const codec = codecs.get(handler) ?? new ResultCodec();
    codecs.set(handler, codec);
    return codec;
  }

  private constructor() {
    const { byPrototype, byName } = this.#learned;
    const get = (prototype: unknown) => byPrototype.get(prototype) ?? this.#learn(prototype);
    this.#learning = { byName, byPrototype: Object.assign(new Map(), { get }) };
  }

  /** Undefined for a result that cannot be stored, such as one with a cycle. */
  encode(result: unknown): string | undefined {
    // A `toJSON` is often there to break a cycle, which the fields that it replaces still have.
    return this.#encode(result, true) ?? this.#encode(result, false);
  }

  decode(text: string): unknown {
    try {
      const { data, note } = JSON.parse(text);
      return revive(data, note, this.#learned);
    } catch {
      return undefined;
    }
  }

  #encode(result: unknown, withOriginals: boolean): string | undefined {
    this.#withOriginals = withOriginals;
    try {
      return JSON.stringify(flatten(result, 'result', this.#learning));
    } catch {
      return undefined;
    }
  }

  #learn(prototype: unknown): ClassCodec | undefined {
    const type = (prototype as object | null)?.constructor;
    if (typeof type !== 'function' || type.prototype !== prototype) return undefined;
    const source = Function.prototype.toString.call(type);
    if (/\[native code\]\s*\}$/.test(source)) return undefined;
    if (BUILT_IN.some((base) => type.prototype instanceof base)) return undefined;
    const name = `${type.name}#${digest(source).slice(0, 8)}`;
    if (this.#learned.byName.has(name)) throw new Error('Two classes cannot be told apart.');
    const codec: ClassCodec = {
      class: type as ClassCodec['class'],
      name,
      encode: (instance) => toStored(instance, this.#withOriginals),
      decode: (stored: unknown) => fromStored(stored as StoredInstance, type.prototype) as object,
    };
    // What a `toJSON` gives is stored, whatever it reads.
    this.losesState ||= !('toJSON' in type.prototype) && readsPrivateFields(type);
    this.#learned.byName.set(name, codec);
    this.#learned.byPrototype.set(prototype, codec);
    return codec;
  }
}

function readsPrivateFields(type: unknown): boolean {
  if (typeof type !== 'function') return false;
  const source = Function.prototype.toString.call(type);
  return READS_PRIVATE.test(source) || readsPrivateFields(Object.getPrototypeOf(type));
}
