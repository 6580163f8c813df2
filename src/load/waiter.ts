import { AbortWatch } from '../support/abort-watch.js';
import { LoadError, show } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import { answerFor, type Request } from './request.js';

const aborts = new AbortWatch<() => void>((aborted) => aborted());

/** One caller of `wrap` who has no answer yet. */
export class Waiter {
  readonly request: Request;
  /** Whether the call has been counted as a miss. */
  missed = false;
  readonly #resolve: (answer: unknown) => void;
  readonly #reject: (error: unknown) => void;
  #timers: NodeJS.Timeout[] | undefined;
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

  answer(entry: Entry, cached: boolean): void {
    this.#cleanUp();
    this.#resolve(answerFor(this.request, entry, cached));
  }

  fail(error: unknown): void {
    this.#cleanUp();
    this.#reject(error);
  }

  /** Cancels the timer when the caller has its answer. */
  own(timer: NodeJS.Timeout): void {
    this.#timers = [...(this.#timers ?? []), timer];
  }

  stopTimers(): void {
    this.#timers?.forEach(clearTimeout);
  }

  /** Calls `aborted` if the signal fires before the caller has its answer. */
  listen(signal: AbortSignal, aborted: () => void): void {
    aborts.add(signal, aborted);
    this.#stopListening = () => aborts.delete(signal, aborted);
  }

  #cleanUp(): void {
    this.stopTimers();
    this.#stopListening?.();
  }
}

export function loadTimeout(key: string, timeout: number): LoadError {
  return new LoadError(
    'LOAD_TIMEOUT',
    `Loading ${show(key)} took more than ${timeout} ms. Speed up the loader, or raise timeout.`,
  );
}
