import { EventEmitter } from 'node:events';

/** `this.#name`, what compilers make of it for an older target, or a WeakMap keyed by `this`. */
const READS_PRIVATE = /\.#[\w$]|_class_?private_?field_?get|__privateGet|\.get\(this\)/i;
const NATIVE = /\[native code\]\s*\}$/;

const verdicts = new WeakMap<object, boolean>();

export function sourceOf(type: unknown): string {
  return typeof type === 'function' ? Function.prototype.toString.call(type) : '';
}

export function isNative(type: unknown): boolean {
  return NATIVE.test(sourceOf(type));
}

/** Whether a copy of an instance's properties would lack some of its state. Judged by the source. */
export function hasHiddenState(prototype: object | null): boolean {
  if (prototype === null || prototype === Object.prototype) return false;
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    const type = Object.hasOwn(prototype, 'constructor') ? prototype.constructor : undefined;
    verdict =
      // A connection or a session, which an ORM's entity may point to.
      type === EventEmitter ||
      isNative(type) ||
      READS_PRIVATE.test(sourceOf(type)) ||
      hasHiddenState(Object.getPrototypeOf(prototype));
    verdicts.set(prototype, verdict);
  }
  return verdict;
}
