import { types } from 'node:util';

/** A `#private` field, as written and as compilers rewrite it, or a WeakMap keyed by the instance. */
const PRIVATE_STATE = /this\.#[\w$]|(?:[Pp]rivate\w*|\.get|\.set)\)?\(\s*this\s*[,)]/;
/** Types whose content is still to come, or can be read only once or only by waiting. */
const UNREADABLE =
  /^(Promise|Weak(Map|Set|Ref)|(Async)?Generator|.* Iterator|Request|Response|Blob|File|FormData|(Readable|Writable|Transform)Stream)$/;

/** By prototype, since reading a class's source is slow. */
const kinds = new WeakMap<object, HiddenState>();

/** `native`: kept by the runtime. `private`: kept by a class where only its own code can read it. */
type HiddenState = 'none' | 'native' | 'private';

/** Such as `Map` or `Headers`. Unlike `instanceof`, it holds across realms and for polyfills. */
export function tagOf(value: object): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

/** True for the prototype of a plain object, also from another realm such as a test's sandbox. */
export function isPlainPrototype(prototype: object | null): boolean {
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isError(value: object): value is Error {
  return value instanceof Error || types.isNativeError(value) || tagOf(value) === 'DOMException';
}

export function isHeadersOrParams(value: object, tag: string): value is Iterable<[string, string]> {
  return (tag === 'Headers' || tag === 'URLSearchParams') && Symbol.iterator in value;
}

export function isUnreadable(value: object, tag: string): boolean {
  const { pipe, on } = value as { pipe?: unknown; on?: unknown };
  return UNREADABLE.test(tag) || (typeof pipe === 'function' && typeof on === 'function');
}

/** Private fields cannot be listed, so the only sign of them is in the source of the class. */
export function hiddenStateOf(prototype: object | null): HiddenState {
  if (prototype === null || isPlainPrototype(prototype)) return 'none';
  let kind = kinds.get(prototype);
  if (kind === undefined) {
    const type = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
    const source = typeof type === 'function' ? Function.prototype.toString.call(type) : '';
    if (PRIVATE_STATE.test(source)) kind = 'private';
    else if (/\{\s*\[native code\]\s*\}$/.test(source)) kind = 'native';
    else kind = hiddenStateOf(Object.getPrototypeOf(prototype));
    kinds.set(prototype, kind);
  }
  return kind;
}

/** For an instance with no data in its fields: whether it has some elsewhere, or is just empty. */
export function hasContentElsewhere(instance: object): boolean {
  const prototype = Object.getPrototypeOf(instance);
  if (isPlainPrototype(prototype)) return false;
  return (
    Reflect.ownKeys(instance).length > 0 ||
    tagOf(instance) !== 'Object' ||
    hiddenStateOf(prototype) !== 'none'
  );
}
