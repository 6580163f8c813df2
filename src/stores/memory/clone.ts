import { types } from 'node:util';
import { reasonOf, show, ValueError } from '../../support/errors.js';
import { hiddenStateOf, isHeadersOrParams, isUnreadable, tagOf } from '../codec/hidden-state.js';
import { VIEWS } from '../codec/notes.js';

type Fields = Record<PropertyKey, unknown>;

/**
 * A deep copy with the same types, prototypes, cycles and sharing. Functions are not copied.
 * `structuredClone` would turn a Buffer into a Uint8Array and an instance into a plain object.
 * `check` sees each object before it is copied, and may throw.
 */
export function clone<T>(value: T, check?: (part: object) => void): T {
  if (typeof value !== 'object' || value === null) return value;
  const copies = new Map<object, object>();
  let finished: Map<object, object> | undefined;
  const copyOf = (part: unknown): unknown => {
    if (typeof part !== 'object' || part === null) return part;
    let copy = copies.get(part) ?? finished?.get(part);
    if (copy !== undefined) return copy;
    check?.(part);
    copy = wholeCopy(part);
    if (copy === undefined) {
      copy = emptyCopy(part);
      copies.set(part, copy);
    } else {
      finished ??= new Map();
      finished.set(part, copy);
    }
    return copy;
  };
  try {
    const root = copyOf(value);
    // The loop also reaches the copies made during it, so no depth can overflow the stack.
    for (const [source, copy] of copies) fill(source, copy, copyOf);
    return root as T;
  } catch (cause) {
    throw new ValueError(
      'UNSTORABLE_VALUE',
      `The value cannot be cloned: ${reasonOf(cause)}. Store plain data, or turn clone off.`,
      { cause },
    );
  }
}

/** For the web's types, which keep their content where only their constructors can put it. */
function wholeCopy(source: object): object | undefined {
  const prototype = Object.getPrototypeOf(source);
  if (prototype === Object.prototype || prototype === Array.prototype) return undefined;
  const tag = tagOf(source);
  // They cannot be changed, so they are safe to share.
  if (tag === 'Blob' || tag === 'File') return source;
  // The constructor of a subclass may take anything.
  if (prototype?.constructor?.name !== tag) return undefined;
  if (tag === 'URL' || isHeadersOrParams(source, tag)) return new prototype.constructor(source);
  if (tag !== 'DOMException') return undefined;
  const { message, name } = source as Error;
  return new prototype.constructor(message, name);
}

function emptyCopy(source: object): object {
  const prototype = Object.getPrototypeOf(source);
  if (prototype === Object.prototype) return {};
  if (prototype === Array.prototype) return [];
  const builtIn = emptyBuiltIn(source);
  const hidden = hiddenStateOf(prototype);
  const copyable = builtIn
    ? hidden !== 'private'
    : hidden === 'none' && !isUnreadable(source, tagOf(source));
  if (!copyable) {
    throw new Error(`an instance of ${show(prototype?.constructor?.name)} has private state`);
  }
  return builtIn ? Object.setPrototypeOf(builtIn, prototype) : Object.create(prototype);
}

function emptyBuiltIn(source: object): object | undefined {
  if (Array.isArray(source)) return [];
  if (types.isDate(source)) return new Date(source.getTime());
  if (types.isMap(source)) return new Map();
  if (types.isSet(source)) return new Set();
  if (types.isRegExp(source)) return new RegExp(source.source, source.flags);
  if (types.isNativeError(source)) return new Error();
  if (types.isArrayBuffer(source)) return source.slice(0);
  if (!ArrayBuffer.isView(source)) return undefined;
  const View = VIEWS.get(tagOf(source));
  const bytes = new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  return View && new View(bytes.slice().buffer);
}

function fill(source: object, copy: object, copyOf: (part: unknown) => unknown): void {
  const prototype = Object.getPrototypeOf(source);
  if (prototype === Array.prototype) {
    const [items, copied] = [source as unknown[], copy as unknown[]];
    for (let at = 0; at in items; at++) copied.push(copyOf(items[at]));
    // An array with holes may be far too long to walk by index.
    if (copied.length < items.length) fillInstance(source, copy, copyOf);
  } else if (prototype === Object.prototype) {
    for (const key of Object.keys(source)) {
      const field = copyOf((source as Fields)[key]);
      if (key in Object.prototype) define(copy, key, field, true);
      else (copy as Fields)[key] = field;
    }
  } else if (!ArrayBuffer.isView(source)) {
    fillInstance(source, copy, copyOf);
  }
}

/** Goes round the class's own setters and methods, which expect a finished instance. */
function fillInstance(source: object, copy: object, copyOf: (part: unknown) => unknown): void {
  if (types.isMap(source)) {
    for (const [key, item] of source) Map.prototype.set.call(copy, copyOf(key), copyOf(item));
  } else if (types.isSet(source)) {
    for (const item of source) Set.prototype.add.call(copy, copyOf(item));
  }
  for (const key of Reflect.ownKeys(source)) {
    const field = (source as Fields)[key];
    const enumerable = Object.prototype.propertyIsEnumerable.call(source, key);
    // Such a function is a refusal that `freeze` added, and a copy is not frozen.
    if (!enumerable && typeof field === 'function' && Object.isFrozen(source)) continue;
    define(copy, key, copyOf(field), enumerable);
  }
}

function define(target: object, key: PropertyKey, value: unknown, enumerable: boolean): void {
  const attributes = Object.hasOwn(target, key)
    ? { value }
    : { value, enumerable, writable: true, configurable: true };
  Object.defineProperty(target, key, attributes);
}
