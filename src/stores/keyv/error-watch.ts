import type { Keyv } from 'keyv';
import { toError } from '../../support/errors.js';
import { type CallViews, createCallViews } from './call-views.js';
import { adapterOf, hasMethods } from './shape.js';

type ErrorListener = (error: unknown) => void;

interface ErrorSource {
  on(event: 'error', listener: ErrorListener): unknown;
  off(event: 'error', listener: ErrorListener): unknown;
}

/**
 * Notices the failures that Keyv hides. An `error` event does not say which call it belongs to, so
 * callers note the counts before a call, and distrust a miss or a `false` if they have moved.
 */
export class ErrorWatch {
  readonly views: CallViews;
  /** Errors of any kind. */
  errors = 0;
  /** Those that the adapter emitted itself, after which it may well report success. */
  adapterErrors = 0;
  latest: Error | undefined;
  /** Calls that ended with no error meanwhile. */
  answers = 0;
  /** Calls in flight. An error while there are none belongs to no call. */
  #reads = 0;
  #writes = 0;
  /** Whether a write has overlapped the reads that are in flight. */
  #overlapped = false;
  readonly #keyv: Keyv;
  readonly #source: ErrorSource;
  readonly #onIdleError: ErrorListener;
  readonly #waiting = new Set<ErrorListener>();
  #forwarding = false;

  constructor(keyv: Keyv, onIdleError: ErrorListener) {
    this.views = createCallViews(keyv, { emit: this.#emit, hasWritten: () => this.#overlapped });
    this.#keyv = keyv;
    this.#onIdleError = onIdleError;
    const adapter = adapterOf(keyv);
    const muted = keyv.opts?.emitErrors === false && hasMethods(adapter, 'on', 'off');
    this.#source = muted ? (adapter as ErrorSource) : keyv;
    this.#source.on('error', this.#listener);
  }

  get isBusy(): boolean {
    return this.#reads + this.#writes > 0;
  }

  startRead(): void {
    if (this.#reads++ === 0) this.#overlapped = this.#writes > 0;
  }

  endRead(): void {
    this.#reads--;
  }

  startWrite(): void {
    this.#overlapped = true;
    this.#writes++;
  }

  endWrite(): void {
    this.#overlapped = true;
    this.#writes--;
  }

  /** Settles as `call` does, unless an error is emitted first. */
  untilError<T>(call: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#waiting.add(reject);
      call.then(resolve, reject).then(() => this.#waiting.delete(reject));
    });
  }

  stop(): void {
    this.#source.off('error', this.#listener);
  }

  readonly #listener = (error: unknown): void => {
    if (this.#forwarding) return;
    this.adapterErrors++;
    this.#note(error);
    for (const reject of this.#waiting) reject(this.latest);
    this.#waiting.clear();
    if (!this.isBusy) this.#onIdleError(this.latest);
  };

  /** What the Keyv emits during one of the tier's calls. The user's listeners still hear it. */
  readonly #emit = (event: string, ...details: unknown[]): unknown => {
    if (event !== 'error') return this.#keyv.emit(event, ...details);
    this.#note(details[0]);
    this.#forwarding = true;
    try {
      return this.#keyv.emit(event, ...details);
    } finally {
      this.#forwarding = false;
    }
  };

  #note(error: unknown): void {
    this.errors++;
    this.latest = toError(error);
  }
}
