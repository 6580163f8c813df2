import { LRUCache } from 'lru-cache';
import type {
  CircuitSettings,
  ConcurrencySettings,
  OriginLimits,
  RateLimitSettings,
  RetrySettings,
} from '../policy/policy.js';
import { attempt } from '../support/deferred.js';
import { LoadError, show } from '../support/errors.js';
import { startTimer, unref } from '../support/timers.js';
import { Circuit, type CircuitState } from './circuit.js';
import { ConcurrencyLimit } from './concurrency.js';
import { type LoadNode, nodeOf, noteCaller, type OriginCall } from './nesting.js';

/** Past this, the circuit that was used longest ago starts afresh. */
const MAX_CIRCUITS = 10_000;

export interface OriginObserver {
  retried(key: string, attempt: number, delay: number, error: unknown): void;
  circuitChanged(name: string, state: CircuitState): void;
  queued(key: string): void;
}

/** Calls loaders through their limits, outermost first: retry, rate limit, concurrency, circuit. */
export class Origin {
  /** Loaders that are running now. */
  running = 0;
  /** Loads that wait for a place under a concurrency limit. */
  queued = 0;
  readonly #observer: OriginObserver;
  #circuits: LRUCache<string, Circuit> | undefined;
  /** Only those in use: an idle limit has no state to keep. */
  readonly #limits = new Map<string, ConcurrencyLimit>();
  /** True from the first circuit or limit on. A load with neither may stand between two with one. */
  #tracksNesting = false;

  constructor(observer: OriginObserver) {
    this.#observer = observer;
  }

  /** `onValue` and `onError` are as for `then`. With them a plain load takes one promise less. */
  run<T, Result = T>(
    limits: OriginLimits,
    call: OriginCall,
    load: () => T | Promise<T>,
    onValue?: (value: T) => Result,
    onError?: (error: unknown) => never,
  ): Promise<Result> {
    if (limits.concurrency || limits.circuitBreaker) this.#tracksNesting = true;
    if (this.#tracksNesting) return this.#runTracked(limits, call, load).then(onValue, onError);
    if (!limits.retry && !limits.rateLimit) return this.#count(load, onValue, onError);
    return this.#runLimited(limits, call, undefined, load).then(onValue, onError);
  }

  #count<T, Result = T>(
    load: () => T | Promise<T>,
    onValue?: (value: T) => Result,
    onError?: (error: unknown) => never,
  ): Promise<Result> {
    this.running++;
    return attempt(load).then(
      (value) => {
        this.running--;
        return onValue ? onValue(value) : (value as unknown as Result);
      },
      (error) => {
        this.running--;
        onError?.(error);
        throw error;
      },
    );
  }

  async #runTracked<T>(
    limits: OriginLimits,
    call: OriginCall,
    load: () => T | Promise<T>,
  ): Promise<T> {
    const { retry, rateLimit, concurrency, circuitBreaker } = limits;
    const node = nodeOf(call);
    if (!call.background) noteCaller(call);
    const tracked = () => node.enter(() => Promise.resolve(load()));
    try {
      return await (retry || rateLimit || concurrency || circuitBreaker
        ? this.#runLimited(limits, call, node, tracked)
        : this.#count(tracked));
    } finally {
      node.end();
    }
  }

  async #runLimited<T>(
    { retry, rateLimit, concurrency, circuitBreaker, maxLoadAge }: OriginLimits,
    call: OriginCall,
    node: LoadNode | undefined,
    load: () => T | Promise<T>,
  ): Promise<T> {
    const { key, signal } = call;
    // Only the loader's own failures are retried, not a limit's refusal.
    let reachedLoader = false;
    const callLoader = (): Promise<T> => {
      signal.throwIfAborted();
      reachedLoader = true;
      return untilAborted(this.#count(load), signal);
    };
    const throughCircuit = (): Promise<T> => {
      if (!(circuitBreaker && node)) return callLoader();
      signal.throwIfAborted();
      return this.#circuitOf(circuitBreaker).run(node, callLoader, () => circuitOpen(key));
    };
    for (let attempt = 1; ; attempt++) {
      reachedLoader = false;
      signal.throwIfAborted();
      try {
        if (rateLimit) await awaitPermit(rateLimit, call);
        return await (concurrency && node
          ? this.#withinLimit(concurrency, maxLoadAge, call, node, throughCircuit)
          : throughCircuit());
      } catch (error) {
        if (!(retry && reachedLoader) || signal.aborted || attempt > retry.retries) throw error;
        if (!(retry.when?.(error) ?? true)) throw error;
        const delay = retryDelay(retry, attempt);
        const pause = sleep(delay, signal);
        this.#observer.retried(key, attempt, delay, error);
        await pause;
      }
    }
  }

  async #withinLimit<T>(
    settings: ConcurrencySettings,
    maxLoadAge: number,
    { key, signal }: OriginCall,
    node: LoadNode,
    load: () => Promise<T>,
  ): Promise<T> {
    const limit = this.#limits.get(settings.id) ?? new ConcurrencyLimit(settings);
    this.#limits.set(settings.id, limit);
    const admission = limit.request(node);
    if (admission === undefined) throw queueFull(key);
    const release = (): void => {
      limit.release(admission);
      if (limit.idle && this.#limits.get(settings.id) === limit) this.#limits.delete(settings.id);
    };
    let timer: NodeJS.Timeout | undefined;
    try {
      if (admission.place === undefined) {
        const admitted = new Promise<void>((resolve) => {
          admission.onAdmitted = resolve;
        });
        this.queued++;
        this.#observer.queued(key);
        await untilAborted(admitted, signal).finally(() => this.queued--);
      }
      // So that a loader that never settles gives up its place in the end.
      timer = unref(startTimer(release, maxLoadAge));
      return await load();
    } finally {
      clearTimeout(timer);
      release();
    }
  }

  #circuitOf(settings: CircuitSettings): Circuit {
    // Bounded by size, because with `max` lru-cache allocates all its room at the start.
    this.#circuits ??= new LRUCache({ maxSize: MAX_CIRCUITS, sizeCalculation: () => 1 });
    let circuit = this.#circuits.get(settings.id);
    if (circuit === undefined) {
      const { name } = settings;
      circuit = new Circuit(settings, (state) => this.#observer.circuitChanged(name, state));
      this.#circuits.set(settings.id, circuit);
    }
    return circuit;
  }
}

/** Resolves once the call has its permits. */
async function awaitPermit(
  { limiter, key, request }: RateLimitSettings,
  call: OriginCall,
): Promise<void> {
  const name = typeof key === 'function' ? key(call.key) : key;
  const acquire = (priority: 'user' | 'background', signal: AbortSignal) =>
    limiter.acquire(name, { ...request, signal, priority });
  // Only an adaptive limiter queues users and background work apart. With any other, asking again
  // as a user would only send the call to the back of the same queue.
  if (!call.background || !limiter.adaptive) {
    await acquire(call.background ? 'background' : 'user', call.signal);
    return;
  }

  // Background work can be paused for minutes, and a user who joins it must not be.
  const leave = new AbortController();
  const abort = (): void => leave.abort();
  call.onJoin(abort);
  call.signal.addEventListener('abort', abort);
  try {
    await acquire('background', leave.signal);
  } catch (error) {
    call.signal.throwIfAborted();
    if (!leave.signal.aborted) throw error;
    await acquire('user', call.signal);
  } finally {
    call.signal.removeEventListener('abort', abort);
  }
}

/** Doubles with each attempt. Half of it is random, so that processes do not retry in step. */
function retryDelay({ delay, maxDelay }: RetrySettings, attempt: number): number {
  const longest = Math.min(delay * 2 ** Math.min(attempt - 1, 64), maxDelay);
  return (longest * (1 + Math.random())) / 2;
}

function sleep(delay: number, signal: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout;
  const passed = new Promise<void>((resolve) => {
    timer = startTimer(resolve, delay);
  });
  return untilAborted(passed, signal).finally(() => clearTimeout(timer));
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

function queueFull(key: string): LoadError {
  return new LoadError(
    'LOAD_QUEUE_FULL',
    `${show(key)} was not loaded: the queue of loads is full. Try later, or raise concurrency.queue.`,
  );
}

function circuitOpen(key: string): LoadError {
  return new LoadError(
    'CIRCUIT_OPEN',
    `${show(key)} was not loaded: its origin keeps failing, so the circuit is open. Try later.`,
  );
}
