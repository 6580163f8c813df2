import { AsyncResource } from 'node:async_hooks';
import { setImmediate as immediate } from 'node:timers';

/** Node fires a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1;
const DEADLINE_SLICES = 4;
const settled = Promise.resolve();
const realSetImmediate: typeof setImmediate | undefined = globalThis.setImmediate;

const outsideRequests = new AsyncResource('tierkeep.background');

/**
 * Runs `work` outside the async context of its caller. A timer or a socket keeps the context that it
 * was made in, so one request would be kept alive by it, and have all later work in its trace.
 */
export function inBackground<T>(work: () => T): T {
  return outsideRequests.runInAsyncScope(work);
}

/** A timer for work that belongs to no call. It keeps neither the process nor a request's context. */
export function startIdleTimer(callback: () => void, delay: number): NodeJS.Timeout {
  return inBackground(() => unref(startTimer(callback, delay)));
}

/** The same for `setInterval`. */
export function startIdleInterval(callback: () => void, interval: number): NodeJS.Timeout {
  return inBackground(() => unref(setInterval(callback, interval)));
}

/** `setTimeout` that is safe for any delay: one past 24.8 days is cut to that. */
export function startTimer(callback: () => void, delay: number): NodeJS.Timeout {
  return setTimeout(callback, Math.min(delay, LONGEST_TIMER));
}

/** Lets the process exit while `timer` is pending. Under jsdom a timer is a number, with no methods. */
export function unref<Timer extends { unref(): unknown }>(timer: Timer): Timer {
  timer.unref?.();
  return timer;
}

/** `setImmediate`, which is not a global under jsdom. */
export function onNextIteration(callback: () => void): void {
  (globalThis.setImmediate ?? immediate)(callback);
}

/** False where there is no `setImmediate`, or a test's fake clock would hold its callback. */
export function canYield(): boolean {
  const current: typeof setImmediate | undefined = globalThis.setImmediate;
  return current !== undefined && current === realSetImmediate && !('clock' in current);
}

/** Resolves after the event loop has gone round, or sooner where it cannot be waited for. */
export function nextIteration(): Promise<void> {
  return new Promise((resolve) => (canYield() ? setImmediate(resolve) : atEndOfTick(resolve)));
}

/** Runs `callback` once the code that is running now has ended. */
export function soon(callback: () => void): void {
  void settled.then(callback);
}

/** Runs `callback` once this tick's promise callbacks have all run, so that their work can batch. */
export function atEndOfTick(callback: () => void): void {
  soon(() => nextTick(callback));
}

/** `process.nextTick`. Jest's fake timers hold that until the test moves the clock, which would hang. */
export function nextTick(callback: () => void): void {
  if ('clock' in process.nextTick) soon(callback);
  else process.nextTick(callback);
}

/**
 * Calls `expire` after `timeout` ms, unless the returned function is called first.
 *
 * The time is counted in slices, and a slice that ends late still counts as one. So a stall of our
 * own event loop uses up one slice at most, and the reply that it kept waiting is still read.
 */
export function startDeadline(timeout: number, expire: () => void): () => void {
  const slices = Math.min(DEADLINE_SLICES, Math.ceil(timeout) || 1);
  const slice = Math.floor(timeout / slices);
  let left = slices;
  const tick = (): void => {
    if (--left === 0) expire();
    else timer = startTimer(tick, slice);
  };
  let timer = startTimer(tick, slice + (timeout % slices || 0));
  return () => clearTimeout(timer);
}

/** Resolves once `work` has settled, either way, or after `timeout` ms. */
export function within(work: Promise<unknown>, timeout: number): Promise<void> {
  return new Promise((resolve) => {
    const cancel = startDeadline(Math.max(1, timeout), resolve);
    const end = (): void => {
      cancel();
      resolve();
    };
    work.then(end, end);
  });
}

/** Settles as `work` does, or rejects with `late()` once the deadline passes. */
export function withDeadline<T>(work: Promise<T>, timeout: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = startDeadline(timeout, () => reject(late()));
    work.then(resolve, reject).then(cancel);
  });
}
