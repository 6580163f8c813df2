import { types } from 'node:util';
import { hasHiddenState } from './hidden-state.js';

export interface ResultCopy {
  readonly value: unknown;
  /** Whether some part could not be copied, and is the original's. */
  readonly sharesParts: boolean;
}

/**
 * A deep copy with the same prototypes and property descriptors, so that a serializer reads it as it
 * reads the original. `structuredClone` would lose both. Only enumerable properties are followed:
 * the others are where an ORM keeps its schema and its connection.
 */
export function copyResult(result: unknown): ResultCopy {
  const copies = new Map<unknown, unknown>();
  let sharesParts = false;

  function visit(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (copies.has(value)) return copies.get(value);
    const copy = types.isProxy(value) ? undefined : startCopy(value);
    if (copy === undefined) {
      sharesParts = true;
      return value;
    }
    copies.set(value, copy);
    if (value instanceof Map) {
      for (const [key, item] of value) (copy as typeof value).set(visit(key), visit(item));
    } else if (value instanceof Set) {
      for (const item of value) (copy as typeof value).add(visit(item));
    } else if (!Buffer.isBuffer(value)) {
      copyProperties(value, copy);
    }
    return copy;
  }

  function copyProperties(from: object, to: object): void {
    for (const key of Reflect.ownKeys(from)) {
      const property = Object.getOwnPropertyDescriptor(from, key) as PropertyDescriptor;
      if (typeof property.value === 'object') {
        const follows = property.enumerable && typeof key === 'string';
        property.value = follows
          ? visit(property.value)
          : (copies.get(property.value) ?? property.value);
      }
      Object.defineProperty(to, key, property);
    }
  }

  const value = visit(result);
  return { value, sharesParts };
}

/** An object of the same kind, still to be filled. Undefined if there can be none. */
function startCopy(value: object): object | undefined {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) return [];
  if (prototype === Map.prototype) return new Map();
  if (prototype === Set.prototype) return new Set();
  if (prototype === Date.prototype) return new Date(value as Date);
  if (prototype === Buffer.prototype) return Buffer.from(value as Buffer);
  return hasHiddenState(prototype) ? undefined : Object.create(prototype);
}

/** The outermost class instances in a value, found through its arrays and plain objects. */
export function instancesIn(value: unknown): Set<object> {
  const instances = new Set<object>();
  const parts = new Set([value]);
  // A Set's iterator also reaches what is added meanwhile, and each part only once.
  for (const part of parts) {
    if (typeof part !== 'object' || part === null || part instanceof Date) continue;
    const prototype = Object.getPrototypeOf(part);
    if (prototype !== null && prototype !== Object.prototype && prototype !== Array.prototype) {
      instances.add(part);
      continue;
    }
    for (const field of Object.values(part)) if (typeof field === 'object') parts.add(field);
  }
  return instances;
}
