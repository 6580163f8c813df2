import { Eventified } from 'hookified';
import { checkFunction, checkName } from './validate.js';

/** A listener's result is ignored, but a promise that rejects is reported like a throw. */
export type Listener<Payload> = (payload: Payload) => unknown;

/**
 * Typed events whose listeners cannot break the sender or each other. hookified keeps the lists;
 * dispatch is ours because its `emit` lets a throw through and its `once` skips listeners.
 */
export class Emitter<Events extends object> {
  /** Whether an event has a listener. Check it before building a payload. */
  readonly heard: Record<keyof Events, boolean>;
  readonly #names: readonly string[];
  readonly #lists = new Eventified();
  readonly #onFault: (error: unknown, event: keyof Events) => void;
  /** From the wrappers that `once` registers to the listeners that `off` is given. */
  readonly #originals = new WeakMap<object, object>();

  /** `onFault` hears of listeners that throw or reject, except those of an `error` event. */
  constructor(
    names: readonly (keyof Events & string)[],
    onFault: (error: unknown, event: keyof Events) => void,
  ) {
    this.#names = names;
    this.#onFault = onFault;
    this.heard = Object.fromEntries(names.map((name) => [name, false])) as typeof this.heard;
    // Past its limit hookified prints a warning.
    this.#lists.setMaxListeners(Infinity);
  }

  on<Name extends keyof Events & string>(name: Name, listener: Listener<Events[Name]>): void {
    checkName(name, this.#names, 'event');
    this.#lists.on(name, checkFunction(listener, 'The listener'));
    this.heard[name] = true;
  }

  once<Name extends keyof Events & string>(name: Name, listener: Listener<Events[Name]>): void {
    checkFunction(listener, 'The listener');
    let called = false;
    const wrapper: Listener<Events[Name]> = (payload) => {
      // An earlier listener may have emitted the event again, from the same copy of the list.
      if (called) return undefined;
      called = true;
      this.off(name, wrapper);
      return listener(payload);
    };
    this.#originals.set(wrapper, listener);
    this.on(name, wrapper);
  }

  off<Name extends keyof Events & string>(name: Name, listener: Listener<Events[Name]>): void {
    const found = this.#lists
      .listeners(name)
      .findLast((each) => each === listener || this.#originals.get(each) === listener);
    if (found === undefined) return;
    this.#lists.off(name, found);
    this.heard[name] = this.#lists.listenerCount(name) > 0;
  }

  emit<Name extends keyof Events & string>(name: Name, payload: Events[Name]): void {
    if (!this.heard[name]) return;
    // A copy, because a listener may add or remove others.
    for (const listener of [...this.#lists.listeners(name)] as Listener<Events[Name]>[]) {
      try {
        const result = listener(payload);
        if (result instanceof Promise) result.catch((error) => this.#fault(error, name));
      } catch (error) {
        this.#fault(error, name);
      }
    }
  }

  #fault(error: unknown, name: keyof Events): void {
    if (name !== 'error') this.#onFault(error, name);
  }
}
