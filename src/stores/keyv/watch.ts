import type { Keyv } from 'keyv';
import { toError } from '../../support/errors.js';
import { adapterOf, asKeyv6, hasMethods, isSubclassed } from './shape.js';

/** Takes the place of the value in a row that the Keyv could not decode. */
export class Undecodable {
  constructor(readonly cause: unknown) {}
}

type ErrorListener = (error: unknown) => void;

interface ErrorSource {
  on(event: 'error', listener: ErrorListener): unknown;
  off(event: 'error', listener: ErrorListener): unknown;
}

/**
 * Brings out the failures that Keyv hides. An `error` event does not say which call it belongs to,
 * so callers note the counts before a call, and distrust a doubtful answer if they have moved.
 */
export class Watch {
  /**
   * The Keyv to call. It inherits everything from the user's, hooks and later changes included, but
   * throws on a failed `get` and marks undecodable rows. The user's own calls behave as before.
   */
  readonly keyv: Keyv;
  /** The same, for reads. */
  readonly readingKeyv: Keyv;
  /** Errors of any kind. */
  errors = 0;
  /** Those that the adapter announced itself, after which it may well report success. */
  swallowed = 0;
  latest: Error | undefined;
  /** Calls in flight. An error while there are none belongs to no call. */
  #reads = 0;
  #writes = 0;
  /** Whether a write has overlapped the reads that are in flight. */
  #overlapped = false;
  readonly #source: ErrorSource;
  readonly #onStray: ErrorListener;
  readonly #waiting = new Set<ErrorListener>();
  #forwarding = false;

  constructor(keyv: Keyv, onStray: ErrorListener) {
    // A subclass may have private fields, which an heir cannot reach.
    this.keyv = isSubclassed(keyv) ? keyv : this.#strictHeirOf(keyv);
    this.readingKeyv = this.keyv === keyv ? keyv : this.#cautiousHeirOf(this.keyv);
    this.#onStray = onStray;
    const adapter = adapterOf(keyv);
    const muted = keyv.opts?.emitErrors === false && hasMethods(adapter, 'on', 'off');
    this.#source = muted ? (adapter as ErrorSource) : keyv;
    this.#source.on('error', this.#listener);
  }

  /** Counts a read as it starts (1) and as it ends (-1). */
  countRead(change: 1 | -1): void {
    if (this.#reads === 0) this.#overlapped = this.#writes > 0;
    this.#reads += change;
  }

  countWrite(change: 1 | -1): void {
    this.#overlapped = true;
    this.#writes += change;
  }

  /** Settles as `call` does, unless an error is announced first. */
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
    this.swallowed++;
    this.#note(error);
    for (const reject of this.#waiting) reject(this.latest);
    this.#waiting.clear();
    if (this.#reads + this.#writes === 0) this.#onStray(this.latest);
  };

  #note(error: unknown): void {
    this.errors++;
    this.latest = toError(error);
  }

  /** Keyv deletes a key whose row it finds expired, though a write may have replaced that row. */
  #cautiousHeirOf(keyv: Keyv): Keyv {
    return heirOf(keyv, {
      delete: (key: string) => this.#overlapped || keyv.delete(key),
      deleteMany: (keys: string[]) => this.#overlapped || keyv.deleteMany(keys),
    });
  }

  #strictHeirOf(keyv: Keyv): Keyv {
    const emit = (event: string, ...details: unknown[]): unknown => {
      if (event !== 'error') return keyv.emit(event, ...details);
      this.#note(details[0]);
      this.#forwarding = true;
      try {
        return keyv.emit(event, ...details);
      } finally {
        this.#forwarding = false;
      }
    };
    const mark = (cause: unknown) => ({ value: new Undecodable(cause) });
    const keyv6 = asKeyv6(keyv);
    if (!keyv6) {
      return heirOf(keyv, {
        emit,
        // Only `get` reads this accessor. Writes read the field behind it, so they are unchanged.
        throwOnErrors: true,
        deserializeData: (data: string) => keyv.deserializeData(data).catch(mark),
      });
    }
    const thrower = heirOf(keyv6, {
      emit(_event: string, error: unknown) {
        throw error;
      },
    });
    return heirOf(keyv, { emit, decode: (data: unknown) => thrower.decode(data).catch(mark) });
  }
}

function heirOf<T extends object>(parent: T, members: object): T {
  return Object.create(parent, Object.getOwnPropertyDescriptors(members));
}
