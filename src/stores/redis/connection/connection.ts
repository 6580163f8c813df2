import { createDeferred, type Deferred } from '../../../support/deferred.js';
import { ignore, TierError } from '../../../support/errors.js';
import { inBackground, unref } from '../../../support/timers.js';
import { closedError, connectionError } from '../errors.js';
import { slotOf } from '../slots.js';
import { newLife, onStep } from './life.js';
import type { Dialer } from './route.js';
import { Session } from './session.js';

const CONNECT_TIMEOUT = 5000;
/** It is counted in slices, so that a stall of our own event loop uses up only one. */
const CONNECT_SLICES = 20;
/** The least time between the starts of two attempts, if the first has failed. */
const RETRY_AFTER = 100;
/** The same, if the first is still waiting. */
const OVERLAP_AFTER = 500;
const LEAST_SILENCE = 1000;
const MOST_SILENCE = 30_000;

export interface ConnectionOptions {
  /** True if no caller waits for its commands, so that they do not keep the process alive. */
  readonly isBackground?: boolean;
  /** The first attempt has got further. */
  step?(): void;
  up?(session: Session): void;
  /** An attempt failed, or the session broke. */
  down?(error: Error): void;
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
  readonly #options: ConnectionOptions;
  readonly #attempts = new Set<AbortController>();
  #lastAttemptAt = -Infinity;
  /** Why Redis is known to be down. */
  #failure: Error | undefined;
  /** How the next attempt ends. */
  #outcome: Deferred<Session> | undefined;
  /** Keeps the process alive while a caller waits for that. */
  #keepAlive: NodeJS.Timeout | undefined;
  /** The progress made while connecting, and by the sessions that have ended. */
  #pastProgress = 0;
  #silenceLimit = LEAST_SILENCE;

  constructor(dial: Dialer, options: ConnectionOptions = {}) {
    this.#dial = dial;
    this.#options = options;
  }

  get isDown(): boolean {
    return this.#failure !== undefined;
  }

  /** The primary that holds a key in a cluster. '' outside one, and until its layout is known. */
  nodeOf(fullKey: string): string {
    const route = this.session?.route;
    return route?.clustered ? route.addressOf(slotOf(fullKey)) : '';
  }

  /** The primaries of a cluster. Empty whenever `nodeOf` gives ''. */
  nodes(): readonly string[] {
    const route = this.session?.route;
    return route?.clustered ? route.primaries() : [];
  }

  /** Changes whenever bytes arrive from `node`, or a large command is on its way. '' stands for all nodes. */
  progress(node: string): number {
    return this.#pastProgress + (this.session?.progress(node) ?? 0);
  }

  warnings(): readonly string[] {
    return this.session?.route.warnings ?? [];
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
    const { isBackground } = this.#options;
    // The caller wants to know how things are now, and not how they were at the last attempt.
    if (!isBackground && this.#attempts.size === 0) this.#lastAttemptAt = -Infinity;
    const opening = this.openInBackground();
    if (this.#outcome && !isBackground) {
      this.#keepAlive ??= setInterval(ignore, CONNECT_TIMEOUT);
    }
    return opening;
  }

  /** The same, but the process may exit meanwhile. */
  openInBackground(): Promise<Session> {
    if (this.session) return Promise.resolve(this.session);
    this.#attemptIfDue();
    if (this.#attempts.size === 0) return Promise.reject(this.#failure);
    this.#outcome ??= createDeferred();
    return this.#outcome.promise;
  }

  /** Does not wait for replies. A later call connects again. */
  close(error = closedError()): void {
    const { session } = this;
    this.session = undefined;
    this.#failure = undefined;
    session?.life.abort(error);
    this.#endAttempts(error);
    this.#takeOutcome()?.reject(error);
  }

  #attemptIfDue(): void {
    const waiting = this.#attempts.size > 0;
    const pause = waiting ? OVERLAP_AFTER : this.#failure ? RETRY_AFTER : 0;
    if (performance.now() - this.#lastAttemptAt >= pause) inBackground(() => this.#attempt());
  }

  #attempt(): void {
    const startedAt = performance.now();
    this.#lastAttemptAt = startedAt;

    const life = newLife();
    // A frozen server accepts every retry's socket, which must not pass for progress.
    if (this.#attempts.size === 0 && !this.#failure) onStep(life, () => this.#stepped(life));
    this.#attempts.add(life);
    let slices = CONNECT_SLICES;
    const deadline = setInterval(() => {
      if (--slices === 0) this.#timeOut(life);
    }, CONNECT_TIMEOUT / CONNECT_SLICES);
    unref(deadline);
    life.signal.addEventListener('abort', () => {
      clearInterval(deadline);
      this.#ended(life);
    });
    const silenceLimit = (): number => this.#silenceLimit;
    this.#dial(life, silenceLimit).then(
      (route) => {
        clearInterval(deadline);
        if (life.signal.aborted) return;
        const { isBackground = false } = this.#options;
        const dialTime = performance.now() - startedAt;
        this.#adopt(new Session(route, life, { silenceLimit, dialTime, isBackground }));
      },
      (error) => life.abort(error),
    );
  }

  #stepped(life: AbortController): void {
    if (!this.#attempts.has(life)) return;
    this.#pastProgress++;
    this.#options.step?.();
  }

  #timeOut(life: AbortController): void {
    const message = `Redis did not accept a connection within ${CONNECT_TIMEOUT} ms.`;
    const error = new TierError('TIER_TIMEOUT', message);
    const isAwaited = this.#keepAlive !== undefined;
    life.abort(error);
    if (isAwaited) return;
    // A socket that is connecting always keeps the process alive, so leave a gap with none.
    this.#endAttempts(error);
    this.#lastAttemptAt = performance.now();
  }

  #adopt(session: Session): void {
    this.#stepped(session.life);
    this.#attempts.delete(session.life);
    this.#endAttempts(closedError());
    this.session = session;
    this.#failure = undefined;
    this.#options.up?.(session);
    this.#takeOutcome()?.resolve(session);
  }

  #ended(life: AbortController): void {
    const error = connectionError(life.signal.reason);
    if (this.session?.life === life) {
      this.#pastProgress = this.progress('');
      this.session = undefined;
      // A server also closes idle connections, so only a silence shows that it is down.
      if (error instanceof TierError && error.code === 'TIER_TIMEOUT') this.#failure = error;
    } else if (this.#attempts.delete(life)) {
      this.#failure = error;
      this.#takeOutcome()?.reject(error);
    } else {
      return;
    }
    this.#options.down?.(error);
  }

  #endAttempts(reason: Error): void {
    const attempts = [...this.#attempts];
    this.#attempts.clear();
    for (const life of attempts) life.abort(reason);
  }

  #takeOutcome(): Deferred<Session> | undefined {
    const outcome = this.#outcome;
    clearInterval(this.#keepAlive);
    this.#outcome = this.#keepAlive = undefined;
    return outcome;
  }
}
