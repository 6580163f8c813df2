import { argumentKey } from '../support/argument-key.js';
import { ArgumentError, show } from '../support/errors.js';
import { invalidOption } from '../support/validate.js';

const ARROW = /^(?:async\s*)?(?:\(|[\w$]+\s*=>)/;
const RECEIVER = /\b(?:this|super)\b/;

export function isObject(value: unknown): value is object {
  return typeof value === 'function' || (typeof value === 'object' && value !== null);
}

/** Judged by its source, so a mention in a comment counts too. */
export function mayReadThis(fn: unknown): boolean {
  if (typeof fn !== 'function') return false;
  const source = Function.prototype.toString.call(fn);
  return !ARROW.test(source) && RECEIVER.test(source);
}

/** The part of a key that stands for `this`. */
export function instancePart(identity: unknown): string {
  // Most likely a field that is not set yet, and all such instances would share their results.
  if (identity === undefined) {
    throw invalidOption('The result of instanceKey', identity, 'what identifies the instance');
  }
  return `${argumentKey([identity])}:`;
}

/** Keeps a function that reads `this`, while its keys do not, to the first object that calls it. */
export class SoleReceiver {
  readonly #name: string;
  #first: WeakRef<object> | undefined;

  constructor(name: string) {
    this.#name = name;
  }

  get current(): object | undefined {
    return this.#first?.deref();
  }

  check(receiver: unknown): void {
    if (!isObject(receiver)) return;
    this.#first ??= new WeakRef(receiver);
    if (this.#first.deref() === receiver) return;
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      `${show(this.#name)} uses \`this\` and was called on a second object, which would get the results of the first. Give the \`instanceKey\` option a function that returns what identifies the object.`,
    );
  }
}
