import { AbortWatch } from '../support/abort-watch.js';
import { LoadError, show } from '../support/errors.js';
import { startTimer } from '../support/timers.js';
import { answerFor, type Request } from './request.js';

const aborts = new AbortWatch<() => void>((aborted) => aborted());

/** One caller of `wrap` who has no answer yet. */
export class Waiter {
  readonly request: Request;
  /** Whether the call has been counted as a miss. */
  missed = false;
  /** True once its `softTimeout` has passed, so that it takes any value that is kept. */
  impatient = false;
  readonly #resolve: (answer: unknown) => void;
  readonly #reject: (error: unknown) => void;
  #softTimer: NodeJS.Timeout | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopListening: (() => void) | undefined;

  constructor(
    request: Request,
    resolve: (answer: unknown) => void,
    reject: (error: unknown) => void,
  ) {
    this.request = request;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  answer(value: unknown, expires: number, cached: boolean): void {
    this.#cleanUp();
    const { request } = this;
    // With hooks, `Flight.join` expects a function that runs them.
    if (request.hooks) this.#resolve(() => answerFor(request, value, expires, cached));
    else this.#resolve(answerFor(request, value, expires, cached));
  }

  fail(error: unknown): void {
    this.#cleanUp();
    this.#reject(error);
  }

  /** Calls `passed` at the caller's `softTimeout`, unless it has its answer by then. */
  startSoftTimeout(passed: () => void): void {
    this.#softTimer = startTimer(() => {
      this.impatient = true;
      passed();
    }, this.request.policy.softTimeout);
  }

  /** The same for its `timeout`. */
  startTimeout(passed: () => void): void {
    this.#timer = startTimer(passed, this.request.policy.timeout);
  }

  stopTimeout(): void {
    if (this.#timer !== undefined) clearTimeout(this.#timer);
  }

  /** Calls `aborted` if the signal fires before the caller has its answer. */
  listen(signal: AbortSignal, aborted: () => void): void {
    aborts.add(signal, aborted);
    this.#stopListening = () => aborts.delete(signal, aborted);
  }

  #cleanUp(): void {
    this.stopTimeout();
    if (this.#softTimer !== undefined) clearTimeout(this.#softTimer);
    this.#stopListening?.();
  }
}

export function loadTimeout(key: string, timeout: number): LoadError {
  return new LoadError(
    'LOAD_TIMEOUT',
    `Loading ${show(key)} took more than ${timeout} ms. Speed up the loader, or raise timeout.`,
  );
}
