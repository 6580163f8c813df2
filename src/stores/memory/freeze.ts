import { types } from 'node:util';
import { hiddenStateOf, isError, isPlainPrototype, tagOf } from '../codec/hidden-state.js';

const REFUSAL = {
  value(): never {
    throw new TypeError('Cannot change a cached value that is frozen. Change a copy of it.');
  },
};
const MAP_REFUSALS = { set: REFUSAL, delete: REFUSAL, clear: REFUSAL };
const SET_REFUSALS = { add: REFUSAL, delete: REFUSAL, clear: REFUSAL };

const withMethods = new WeakMap<object, boolean>();

/**
 * Freezes a value and the data that it owns, in place. It calls no getter of a field.
 *
 * A value may also refer to what the whole process uses, as a response refers to its socket and
 * that to the HTTP agent. To freeze too little only lets a mistake through, and to freeze too much
 * breaks the application, so the walk stops wherever it is in doubt.
 */
export function freeze(value: unknown): void {
  if (typeof value !== 'object' || value === null || !isData(value)) return;
  // The loop also reaches what is added during it, so no depth can overflow the stack.
  const objects = new Set<object>([value]);
  const addItem = (part: unknown): void => {
    if (typeof part === 'object' && part !== null && isData(part)) objects.add(part);
  };
  const addField = (part: unknown): void => {
    if (typeof part === 'object' && part !== null && !mayBeService(part)) addItem(part);
  };
  for (const object of objects) {
    if (types.isMap(object) || types.isSet(object)) {
      for (const pair of object.entries()) pair.forEach(addItem);
      // Object.freeze does not reach the rows of a collection.
      if (Object.isExtensible(object)) {
        Object.defineProperties(object, types.isMap(object) ? MAP_REFUSALS : SET_REFUSALS);
      }
    }
    // Symbol keys and non-enumerable properties are where libraries keep their own references.
    if (Array.isArray(object)) Object.values(object).forEach(addItem);
    else
      for (const key of Object.keys(object))
        addField(Object.getOwnPropertyDescriptor(object, key)?.value);
    Object.freeze(object);
  }
}

function isCollection(object: object): boolean {
  return Array.isArray(object) || types.isMap(object) || types.isSet(object);
}

/** False for what has a life of its own, and for what writes to its own fields when it is read. */
function isData(object: object): boolean {
  if (types.isProxy(object) || object === process.env) return false;
  const prototype = Object.getPrototypeOf(object);
  if (isCollection(object)) return true;
  if (tagOf(object) !== 'Object' && !isError(object)) return false;
  if (isPlainPrototype(prototype)) return true;
  const { on, toJSON, unref } = object as Record<string, unknown>;
  // An emitter, a timer, or a class such as a model or a date whose fields are not its data.
  if ([on, toJSON, unref].some((method) => typeof method === 'function')) return false;
  return isError(object) || hiddenStateOf(prototype) === 'none';
}

/** An instance with methods that a field refers to may be a client or a pool that others use. */
function mayBeService(object: object): boolean {
  return !isCollection(object) && !isError(object) && hasMethods(Object.getPrototypeOf(object));
}

function hasMethods(prototype: object | null): boolean {
  if (prototype === null || isPlainPrototype(prototype)) return false;
  let answer = withMethods.get(prototype);
  if (answer === undefined) {
    const members = Object.entries(Object.getOwnPropertyDescriptors(prototype));
    answer =
      members.some(([name, { value }]) => name !== 'constructor' && typeof value === 'function') ||
      hasMethods(Object.getPrototypeOf(prototype));
    withMethods.set(prototype, answer);
  }
  return answer;
}
