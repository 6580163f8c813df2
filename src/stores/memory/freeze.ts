import { types } from 'node:util';

const GUARD = {
  value(): never {
    throw new TypeError('Cannot change a cached value that is frozen. Change a copy of it.');
  },
};
const MAP_GUARDS = { set: GUARD, delete: GUARD, clear: GUARD };
const SET_GUARDS = { add: GUARD, delete: GUARD, clear: GUARD };

/** Freezes a value and all that it holds, in place. It calls no getter. */
export function freeze(value: unknown): void {
  if (typeof value !== 'object' || value === null) return;
  // The loop also reaches what is added during it, so no depth can overflow the stack.
  const objects = new Set<object>([value]);
  const add = (part: unknown): void => {
    if (typeof part === 'object' && part !== null) objects.add(part);
  };
  for (const object of objects) {
    if (cannotFreeze(object)) continue;
    if (types.isMap(object) || types.isSet(object)) {
      for (const pair of object.entries()) pair.forEach(add);
      // Object.freeze does not reach the rows of a collection.
      if (Object.isExtensible(object)) {
        Object.defineProperties(object, types.isMap(object) ? MAP_GUARDS : SET_GUARDS);
      }
    }
    for (const key of Reflect.ownKeys(object)) {
      add(Object.getOwnPropertyDescriptor(object, key)?.value);
    }
    Object.freeze(object);
  }
}

/** Freezing throws for the first two, and breaks the others, which write to their own fields. */
function cannotFreeze(object: object): boolean {
  return (
    ArrayBuffer.isView(object) ||
    types.isModuleNamespaceObject(object) ||
    types.isRegExp(object) ||
    types.isPromise(object)
  );
}
