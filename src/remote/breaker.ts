import { ignore, toError } from '../support/errors.js';
import { unref } from '../support/timers.js';

const FAILURES_TO_OPEN = 3;
const PROBE_INTERVAL = 250;

/**
 * Takes a store out of use after three failures in a row. It probes in the background, so that no
 * caller's request is spent on finding out whether the store is back.
 */
export class Breaker {
  open = false;
  /** Failures since the last success. */
  failures = 0;
  /** The latest of them. */
  error: Error | undefined;
  /** Why nothing may be sent to the store until `resume`, not even a probe. */
  suspended: Error | undefined;
  readonly #tryStore: () => Promise<unknown>;
  readonly #onOpen: (error: Error) => void;
  readonly #onClose: () => void;
  #timer: NodeJS.Timeout | undefined;
  /** Whether a probe is due or under way. */
  #probing = false;
  #stopped = false;

  /** `probe` resolves if the store can be used again. It must settle: give it a deadline. */
  constructor(
    probe: () => Promise<unknown>,
    onOpen: (error: Error) => void = ignore,
    onClose = ignore,
  ) {
    this.#tryStore = probe;
    this.#onOpen = onOpen;
    this.#onClose = onClose;
  }

  /** Only a probe closes an open breaker: a reply to some earlier call proves too little. */
  succeeded(): void {
    if (this.open) return;
    this.failures = 0;
    this.error = undefined;
  }

  failed(error: Error): void {
    this.error = error;
    if (++this.failures >= FAILURES_TO_OPEN) this.trip(error);
  }

  /** Opens at once. */
  trip(error: Error): void {
    if (this.open || this.#stopped) return;
    this.open = true;
    this.error = error;
    this.#probeLater();
    this.#onOpen(error);
  }

  /** Opens, and leaves the store alone: anything sent to it would open its connection again. */
  suspend(error: Error): void {
    this.trip(error);
    this.suspended = error;
  }

  resume(): void {
    this.suspended = undefined;
    if (this.open && !this.#probing && !this.#stopped) this.#probeLater();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #probeLater(): void {
    this.#probing = true;
    this.#timer = unref(setTimeout(() => void this.#probe(), PROBE_INTERVAL));
  }

  async #probe(): Promise<void> {
    let failed = false;
    try {
      if (!this.suspended) await this.#tryStore();
    } catch (error) {
      this.error = toError(error);
      failed = true;
    }
    this.#probing = false;
    if (this.#stopped || this.suspended) return;
    if (failed) return this.#probeLater();
    this.open = false;
    this.succeeded();
    this.#onClose();
  }
}
