import { setMaxListeners } from 'node:events';

// A "life" is the AbortController of one attempt to connect, and of the connection that it makes.

const STEP = 'step';

export function newLife(): AbortController {
  const life = new AbortController();
  // Every node of a cluster may listen, and past ten listeners Node prints a warning.
  setMaxListeners(0, life.signal);
  return life;
}

/** A life that ends with `parent`, or sooner. */
export function childOf(parent: AbortController): AbortController {
  parent.signal.throwIfAborted();
  const child = newLife();
  const end = (): void => child.abort(parent.signal.reason);
  parent.signal.addEventListener('abort', end);
  child.signal.addEventListener('abort', () => parent.signal.removeEventListener('abort', end));
  onStep(child, () => reportStep(parent));
  return child;
}

/** From now on the end of `child` ends `parent` too. Throws if it has ended already. */
export function endTogether(child: AbortController, parent: AbortController): void {
  child.signal.throwIfAborted();
  child.signal.addEventListener('abort', () => parent.abort(child.signal.reason));
}

/** Says that the server has done its part of a step of connecting, so it is slow and not silent. */
export function reportStep(life: AbortController): void {
  life.signal.dispatchEvent(new Event(STEP));
}

export function onStep(life: AbortController, listener: () => void): void {
  life.signal.addEventListener(STEP, listener);
}

/** Like `Promise.any`, but rejects with the first one's error. */
export function firstToSucceed<T>(attempts: readonly Promise<T>[]): Promise<T> {
  return Promise.any(attempts).catch((all: AggregateError) => Promise.reject(all.errors[0]));
}
