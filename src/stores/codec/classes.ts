import { checkFunction, checkOptions, checkText, invalidOption } from '../../support/validate.js';
import { hasContentElsewhere } from './hidden-state.js';

type Class<T> = abstract new (...args: never[]) => T;

/** How to store a class that has private state, or whose name a minifier may change. */
export interface ClassCodec<T extends object = object, Data = unknown> {
  /** Matches instances of exactly this class, not of its subclasses. */
  readonly class: Class<T>;
  /** Stored with each instance, so it must be the same in every process and release. */
  readonly name: string;
  /** The data to store. It may hold anything that can be stored, other classes included. */
  encode(instance: T): Data;
  /** Makes an instance from that data. */
  decode(data: Data): T;
}

/**
 * A bare class is stored under its `name` as its own enumerable fields, and comes back without a
 * call to its constructor. That leaves out `#private` fields: give a `ClassCodec` for those.
 */
export type StoredClass = Class<object> | ClassCodec;

/** Their instances keep state that is not in fields. */
const OPAQUE = [Array, ArrayBuffer, Date, Error, Map, Promise, RegExp, Set, Uint8Array, URL];

export class ClassRegistry {
  readonly byPrototype = new Map<unknown, ClassCodec>();
  readonly byName = new Map<string, ClassCodec>();

  constructor(classes: readonly StoredClass[]) {
    if (!Array.isArray(classes)) throw invalidOption('classes', classes, 'an array');
    for (const [at, given] of classes.entries()) {
      const label = `classes[${at}]`;
      const codec = typeof given === 'function' ? byFields(given, label) : checked(given, label);
      if (this.byName.has(codec.name) || this.byPrototype.has(codec.class.prototype)) {
        throw invalidOption(label, codec.name, 'a class and a name that are listed only once');
      }
      this.byName.set(codec.name, codec);
      this.byPrototype.set(codec.class.prototype, codec);
    }
  }
}

function checked(codec: ClassCodec, label: string): ClassCodec {
  checkOptions(codec, ['class', 'name', 'encode', 'decode'], label);
  checkClass(codec.class, `${label}.class`);
  checkText(codec.name, `${label}.name`);
  checkFunction(codec.encode, `${label}.encode`);
  checkFunction(codec.decode, `${label}.decode`);
  return codec;
}

function byFields(type: Class<object>, label: string): ClassCodec {
  checkClass(type, label);
  if (OPAQUE.some((base) => type === base || type.prototype instanceof base)) {
    throw invalidOption(
      label,
      type.name,
      '{ class, name, encode, decode } for a class that extends a built-in type',
    );
  }
  return {
    class: type,
    name: checkText(type.name, `${label}.name`),
    encode(instance) {
      if (Object.keys(instance).length > 0 || !hasContentElsewhere(instance))
        return { ...instance };
      throw new Error('its content is not in fields: give an encode and a decode');
    },
    decode(fields) {
      if (!isPlainObject(fields)) throw new Error(`the fields of a ${type.name} are missing`);
      return Object.setPrototypeOf(fields, type.prototype);
    },
  };
}

function checkClass(type: Class<object>, label: string): void {
  if (typeof type !== 'function' || type.prototype === undefined || type === Object) {
    throw invalidOption(label, type, 'a class');
  }
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype
  );
}
