import { setMaxListeners } from 'node:events';
import { ignore, TierError } from '../../../support/errors.js';
import { startDeadline } from '../../../support/timers.js';
import { closedError, connectionError } from '../errors.js';
import type { Dialer } from './route.js';
import { Session } from './session.js';

const CONNECT_TIMEOUT = 5000;
/** The least time between the starts of two attempts, if the first has failed. */
const RETRY_AFTER = 100;
/** The same, if the first is still waiting. */
const OVERLAP_AFTER = 500;
const LEAST_SILENCE = 1000;
const MOST_SILENCE = 30_000;

export interface ConnectionEvents {
  up(): void;
  /** An attempt failed, or the session broke. */
  down(error: Error): void;
}

/**
 * Keeps one session with Redis. It dials only on demand, so it has no retry loop to stop.
 *
 * Attempts overlap, and the first to succeed wins: one that a firewall swallowed does not delay the
 * next, and one that is merely slow still has its full time.
 */
export class Connection {
  /** Set while connected. */
  session: Session | undefined;
  readonly #dial: Dialer;
  readonly #events: ConnectionEvents | undefined;
  readonly #attempts = new Set<AbortController>();
  #lastAttemptAt = -Infinity;
  /** Why Redis is known to be down. */
  #failure: Error | undefined;
  #verdict: Verdict | undefined;
  #silenceLimit = LEAST_SILENCE;

  constructor(dial: Dialer, events?: ConnectionEvents) {
    this.#dial = dial;
    this.#events = events;
  }

  /** Keeps a silent session for at least as long as a caller is willing to wait for a reply. */
  tolerate(timeout: number): void {
    this.#silenceLimit = Math.min(Math.max(this.#silenceLimit, timeout), MOST_SILENCE);
  }

  /** The session. It rejects at once while Redis is known to be down, and redials behind the call. */
  use(): Promise<Session> {
    if (this.#failure === undefined) return this.open();
    this.#attemptIfDue();
    return Promise.reject(this.#failure);
  }

  /** The session. While Redis is down, it waits for the next attempt to end. */
  open(): Promise<Session> {
    if (this.session) return Promise.resolve(this.session);
    this.#attemptIfDue();
    if (this.#attempts.size === 0) return Promise.reject(this.#failure);
    this.#verdict ??= awaitVerdict();
    return this.#verdict.promise;
  }

  /** Does not wait for replies. A later call connects again. */
  close(): void {
    const error = closedError();
    const { session } = this;
    this.session = undefined;
    this.#failure = undefined;
    session?.life.abort(error);
    this.#endAttempts(error);
    this.#takeVerdict()?.reject(error);
  }

  #attemptIfDue(): void {
    const waiting = this.#attempts.size > 0;
    const pause = waiting ? OVERLAP_AFTER : this.#failure ? RETRY_AFTER : 0;
    if (performance.now() - this.#lastAttemptAt < pause) return;
    this.#lastAttemptAt = performance.now();

    const life = new AbortController();
    // Every socket of a cluster listens, and past ten listeners Node prints a warning.
    setMaxListeners(0, life.signal);
    this.#attempts.add(life);
    const cancelDeadline = startDeadline(CONNECT_TIMEOUT, () => {
      const message = `Redis did not accept a connection within ${CONNECT_TIMEOUT} ms.`;
      life.abort(new TierError('TIER_TIMEOUT', message));
    });
    life.signal.addEventListener('abort', () => {
      cancelDeadline();
      this.#ended(life);
    });
    this.#dial(life).then(
      (route) => {
        cancelDeadline();
        if (!life.signal.aborted) this.#adopt(new Session(route, life, () => this.#silenceLimit));
      },
      (error) => life.abort(error),
    );
  }

  #adopt(session: Session): void {
    this.#attempts.delete(session.life);
    this.#endAttempts(closedError());
    this.session = session;
    this.#failure = undefined;
    this.#events?.up();
    this.#takeVerdict()?.resolve(session);
  }

  #ended(life: AbortController): void {
    const error = connectionError(life.signal.reason);
    if (this.session?.life === life) {
      this.session = undefined;
      // A server also closes idle connections, so only a silence shows that it is down.
      if (error instanceof TierError && error.code === 'TIER_TIMEOUT') this.#failure = error;
    } else if (this.#attempts.delete(life)) {
      this.#failure = error;
      this.#takeVerdict()?.reject(error);
    } else {
      return;
    }
    this.#events?.down(error);
  }

  #endAttempts(reason: Error): void {
    const attempts = [...this.#attempts];
    this.#attempts.clear();
    for (const life of attempts) life.abort(reason);
  }

  #takeVerdict(): Verdict | undefined {
    const verdict = this.#verdict;
    this.#verdict = undefined;
    return verdict;
  }
}

/** How the next attempt ends. */
interface Verdict {
  readonly promise: Promise<Session>;
  resolve(session: Session): void;
  reject(error: Error): void;
}

function awaitVerdict(): Verdict {
  let settle: Omit<Verdict, 'promise'> = { resolve: ignore, reject: ignore };
  const promise = new Promise<Session>((resolve, reject) => {
    settle = { resolve, reject };
  });
  return { promise, ...settle };
}
