import { AsyncResource } from 'node:async_hooks';
import {
  type BulkheadPolicy,
  bulkhead,
  type CircuitBreakerPolicy,
  ConsecutiveBreaker,
  circuitBreaker,
  ExponentialBackoff,
  handleAll,
  handleWhen,
  isBrokenCircuitError,
  isBulkheadRejectedError,
  retry,
} from 'cockatiel';
import { LRUCache } from 'lru-cache';
import type {
  CircuitSettings,
  ConcurrencySettings,
  Guards,
  RetrySettings,
} from '../policy/guard-settings.js';
import { ignore, LoadError, show } from '../support/errors.js';
import { startTimer, unref } from '../support/timers.js';
import { awaitPermit, type OriginCall } from './permit.js';

/** Past this, the circuit that was used longest ago starts afresh. */
const MAX_CIRCUITS = 10_000;

export interface OriginObserver {
  retried(key: string, attempt: number, delay: number, error: unknown): void;
  circuitChanged(name: string, state: 'open' | 'half-open' | 'closed'): void;
  queued(key: string): void;
}

/** Calls loaders through their guards, outermost first: retry, rate limit, concurrency, circuit. */
export class Origin {
  /** Loaders that are running now. */
  running = 0;
  /** Loads that wait for a place under a concurrency limit. */
  queued = 0;
  readonly #observer: OriginObserver;
  readonly #circuits = new LRUCache<string, CircuitBreakerPolicy>({
    maxSize: MAX_CIRCUITS,
    sizeCalculation: () => 1,
  });
  /** Only those in use: an idle limit has no state to keep. */
  readonly #limits = new Map<string, { policy: BulkheadPolicy; users: number }>();

  constructor(observer: OriginObserver) {
    this.#observer = observer;
  }

  run<T>(guards: Guards, call: OriginCall, load: () => T | Promise<T>): Promise<T> {
    const { retry, rateLimit, concurrency, circuitBreaker } = guards;
    if (!(retry || rateLimit || concurrency || circuitBreaker)) return this.#count(load);

    // Only the loader's own failures are retried or passed on as they are, not a guard's refusal.
    let reached = false;
    const direct = () => {
      reached = true;
      return untilAborted(this.#count(load), call.signal);
    };
    const guarded = async () => {
      call.signal.throwIfAborted();
      if (circuitBreaker === undefined) return direct();
      return this.#circuitOf(circuitBreaker).execute(direct);
    };
    const attempt = async () => {
      reached = false;
      call.signal.throwIfAborted();
      if (rateLimit !== undefined) await awaitPermit(rateLimit, call);
      try {
        return await (concurrency
          ? this.#limit(concurrency, guards.maxLoadAge, call.key, guarded)
          : guarded());
      } catch (error) {
        throw reached ? error : explainRefusal(error, call.key);
      }
    };
    return retry ? this.#retry(retry, call, attempt, () => reached) : attempt();
  }

  async #count<T>(load: () => T | Promise<T>): Promise<T> {
    this.running++;
    try {
      return await load();
    } finally {
      this.running--;
    }
  }

  async #retry<T>(
    { retries, delay, maxDelay, when }: RetrySettings,
    { key, signal }: OriginCall,
    attempt: () => Promise<T>,
    loaderFailed: () => boolean,
  ): Promise<T> {
    const policy = retry(
      handleWhen((error) => loaderFailed() && (when?.(error) ?? true)),
      { maxAttempts: retries, backoff: new ExponentialBackoff({ initialDelay: delay, maxDelay }) },
    ).dangerouslyUnref();
    policy.onRetry((event) => {
      const error = 'error' in event ? event.error : undefined;
      this.#observer.retried(key, event.attempt, event.delay, error);
    });
    // cockatiel's delay cannot be cancelled, so this timer keeps the process alive in its place.
    const keepAlive = startTimer(ignore, Infinity);
    try {
      return await untilAborted(policy.execute(attempt, signal), signal);
    } finally {
      clearTimeout(keepAlive);
    }
  }

  async #limit<T>(
    { id, limit, queue }: ConcurrencySettings,
    maxLoadAge: number,
    key: string,
    work: () => Promise<T>,
  ): Promise<T> {
    const state = this.#limits.get(id) ?? { policy: bulkhead(limit, queue), users: 0 };
    this.#limits.set(id, state);
    state.users++;
    let waiting = state.policy.executionSlots === 0 && state.policy.queueSlots > 0;
    if (waiting) {
      this.queued++;
      this.#observer.queued(key);
    }
    const leaveQueue = (): void => {
      if (waiting) this.queued--;
      waiting = false;
    };
    // Bound, because cockatiel starts a queued task in the async context of the one before it.
    const occupy = AsyncResource.bind(async () => {
      leaveQueue();
      const result = work();
      await settledWithin(result, maxLoadAge);
      return { result };
    });
    try {
      // No signal for cockatiel: an aborted task in its queue would stall those behind it.
      return (await state.policy.execute(occupy)).result;
    } finally {
      leaveQueue();
      if (--state.users === 0) this.#limits.delete(id);
    }
  }

  #circuitOf({ id, name, threshold, halfOpenAfter }: CircuitSettings): CircuitBreakerPolicy {
    let circuit = this.#circuits.get(id);
    if (circuit === undefined) {
      const breaker = new ConsecutiveBreaker(threshold);
      circuit = circuitBreaker(handleAll, { halfOpenAfter, breaker });
      circuit.onBreak(() => this.#observer.circuitChanged(name, 'open'));
      circuit.onHalfOpen(() => this.#observer.circuitChanged(name, 'half-open'));
      circuit.onReset(() => this.#observer.circuitChanged(name, 'closed'));
      this.#circuits.set(id, circuit);
    }
    return circuit;
  }
}

/** A loader that ignores its signal must not keep its place, nor hide its timeout from the circuit. */
function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).then(() => signal.removeEventListener('abort', abort));
  });
}

/** So that a loader that never settles gives up its place in the end. */
function settledWithin(work: Promise<unknown>, limit: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = unref(startTimer(resolve, limit));
    const done = (): void => {
      clearTimeout(timer);
      resolve();
    };
    work.then(done, done);
  });
}

function explainRefusal(cause: unknown, key: string): unknown {
  if (isBulkheadRejectedError(cause)) {
    const message = `${show(key)} was not loaded: the queue of loads is full. Try later, or raise concurrency.queue.`;
    return new LoadError('LOAD_QUEUE_FULL', message, { cause });
  }
  if (isBrokenCircuitError(cause)) {
    const message = `${show(key)} was not loaded: its origin keeps failing, so the circuit is open. Try later.`;
    return new LoadError('CIRCUIT_OPEN', message, { cause });
  }
  return cause;
}
