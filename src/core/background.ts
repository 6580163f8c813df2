import { Backlog } from '../support/backlog.js';
import { ignore } from '../support/errors.js';

/** The work of a cache that no caller waits for. None of it rejects. */
export class Background {
  readonly #work = new Backlog();
  readonly #waitUntil: ((work: Promise<unknown>) => unknown) | undefined;
  readonly #onFault: (error: unknown) => void;

  /** `onFault` hears of a `waitUntil` that throws. */
  constructor(
    waitUntil: ((work: Promise<unknown>) => unknown) | undefined,
    onFault: (error: unknown) => void,
  ) {
    this.#waitUntil = waitUntil;
    this.#onFault = onFault;
  }

  get hasHost(): boolean {
    return this.#waitUntil !== undefined;
  }

  /** Makes `settled` wait for `work`, and the host too unless a caller has `awaited` it. */
  track(work: Promise<unknown>, awaited = false): void {
    void this.#work.track(work);
    if (!awaited) this.keepAlive(work);
  }

  /** Asks a serverless host not to freeze the process before `work` has ended. */
  keepAlive(work: Promise<unknown>): void {
    const waitUntil = this.#waitUntil;
    if (waitUntil === undefined) return;
    try {
      Promise.resolve(waitUntil(work.then(ignore))).catch(this.#onFault);
    } catch (error) {
      this.#onFault(error);
    }
  }

  /** Resolves once the work that has been tracked so far has ended. */
  settled(): Promise<void> | undefined {
    return this.#work.settled();
  }
}
