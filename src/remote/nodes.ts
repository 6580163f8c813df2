import { ignore, type TierError, toError } from '../support/errors.js';
import { startIdleTimer } from '../support/timers.js';
import { type AsyncTier, type Deadline, type RemoteSettings, StoreThrew } from '../tier/tier.js';
import { isRefused, isTierFault, type TierErrors } from './errors.js';
import { SilenceWatch, type Wait } from './silence.js';

/** Failures within this share of the timeout of each other may have one cause. */
const TOGETHER_SHARE = 0.1;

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
    this.#timer = startIdleTimer(() => void this.#probe(), PROBE_INTERVAL);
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

/** One request to a server. */
export interface RoundTrip<T> {
  send(deadline: Deadline | undefined): Promise<T>;
  /** Called once. `silence` is how long the server had been silent when it answered, in ms. */
  done(result: T | Error, silence: number): void;
  /** Given the work that we have stopped waiting for, since it may still take effect. */
  abandoned?(work: Promise<T>): void;
  /** How much longer than the timeout it may be silent, in ms. */
  readonly extra?: number;
  /** True if an error that it answers with says nothing about the server's health. */
  readonly excused?: boolean;
  /** True if it cannot hang, and so needs no deadline. */
  readonly direct?: boolean;
}

/** One server of a tier. It has its own deadlines and its own breaker, so it fails alone. */
export class Node {
  /** '' for the only server of a tier. */
  readonly name: string;
  readonly breaker: Breaker;
  readonly #nodes: Nodes;
  readonly #watch: SilenceWatch;
  /** How many failures have been counted, and when the last one was. */
  #failures = 0;
  #lastFailedAt = 0;

  constructor(name: string, nodes: Nodes) {
    const { driver, errors, settings } = nodes;
    const shown = name || undefined;
    this.name = name;
    this.#nodes = nodes;
    this.#watch = new SilenceWatch(settings.timeout, () => driver.progress?.(name) ?? 0);
    this.breaker = new Breaker(
      () => nodes.probe(this),
      (error) => settings.observer.tierDown(errors.position, error, shown),
      () => {
        nodes.cameBack();
        settings.observer.tierUp(errors.position, shown);
      },
    );
  }

  /** True if its last round trip failed. A call's later steps do not wait for such a node again. */
  get failing(): boolean {
    return this.breaker.failures > 0 || this.breaker.open;
  }

  /** Why no call may be sent to it now, if that is so. */
  refusal(): TierError | undefined {
    const { closed, errors } = this.#nodes;
    if (!this.breaker.open) return closed;
    this.breaker.resume();
    return closed ?? errors.unavailable(this.breaker.error);
  }

  /** Runs a request under the deadline, and tells the breaker how it went. */
  run<T>(trip: RoundTrip<T>): void {
    const refusal = this.#nodes.closed ?? this.breaker.suspended;
    if (refusal !== undefined) {
      queueMicrotask(() => trip.done(refusal, 0));
      return;
    }
    const watch = this.#watch;
    const failures = this.#failures;
    let work: Promise<T>;
    const wait: Wait | undefined = trip.direct
      ? undefined
      : watch.start(() => this.#expire(trip, work, wait as Wait, failures), trip.extra);
    try {
      work = trip.send(wait);
    } catch (error) {
      work = Promise.reject(error);
    }
    const settle = (result: T | Error): void => {
      const failure = failureIn(result);
      const silence = wait ? watch.silenceOf(wait) : 0;
      if (wait && !watch.end(wait, failure === undefined)) return;
      if (failure === undefined) this.breaker.succeeded();
      else if (!trip.excused) this.#count(failure, failures);
      trip.done(result, silence);
    };
    work.then(settle, (thrown) =>
      settle(thrown instanceof StoreThrew ? thrown : this.#nodes.errors.describe(thrown)),
    );
  }

  /** `run` for a caller who wants a promise. It never rejects. */
  ask<T>(
    send: () => Promise<T>,
    options?: Omit<RoundTrip<T>, 'send' | 'done'>,
  ): Promise<T | Error> {
    return new Promise((done) => this.run({ ...options, send, done }));
  }

  /** Resolves to the cause if the server cannot be used now. */
  async ping(timeout?: number): Promise<Error | undefined> {
    const { driver, settings } = this.#nodes;
    this.breaker.resume();
    const extra = timeout === undefined ? 0 : timeout - settings.timeout;
    const result = await this.ask(() => driver.ping(this.name || undefined), { extra });
    return result instanceof Error ? result : undefined;
  }

  /** Ends every wait now. */
  close(): void {
    this.breaker.stop();
    this.#watch.stop();
  }

  #expire<T>(trip: RoundTrip<T>, work: Promise<T>, wait: Wait, failures: number): void {
    const { closed, errors, settings } = this.#nodes;
    const error = closed ?? errors.timeout(settings.timeout + Math.round(wait.extra));
    if (closed === undefined) {
      this.#nodes.timeouts++;
      trip.abandoned?.(work);
      this.#count(error, failures);
    }
    trip.done(error, settings.timeout);
  }

  /** Requests that were on their way together and fail together count as one failure. */
  #count(error: Error, failuresWhenSent: number): void {
    const { errors, settings } = this.#nodes;
    const now = this.#watch.now();
    const together = now - this.#lastFailedAt < settings.timeout * TOGETHER_SHARE;
    if (together && failuresWhenSent < this.#failures) return;
    this.#failures++;
    this.#lastFailedAt = now;
    this.breaker.failed(errors.describe(error));
  }
}

/** The servers of one tier, each made when it is first used. */
export class Nodes {
  /** The only server. In a tier with several, it runs what belongs to no one of them. */
  readonly main: Node;
  /** How many requests have timed out. A call that sees this move has waited for the tier once. */
  timeouts = 0;
  closed: TierError | undefined;
  readonly #named = new Map<string, Node>();

  /** `probe` resolves if a node whose breaker is open can be used again, and `cameBack` follows. */
  constructor(
    readonly driver: AsyncTier,
    readonly errors: TierErrors,
    readonly settings: RemoteSettings,
    readonly probe: (node: Node) => Promise<void>,
    readonly cameBack: () => void,
  ) {
    this.main = new Node('', this);
  }

  of(key: string): Node {
    return this.#byName(this.driver.nodeOf?.(key) ?? '');
  }

  /** Those that hold keys now. */
  current(): Node[] {
    const names = this.driver.nodes?.() ?? [];
    return names.length === 0 ? [this.main] : names.map((name) => this.#byName(name));
  }

  all(): Node[] {
    return [this.main, ...this.#named.values()];
  }

  /** Whether another server has taken over the node's keys. */
  isReplaced({ name }: Node): boolean {
    const names = this.driver.nodes?.() ?? [];
    return name !== '' && names.length > 0 && !names.includes(name);
  }

  /** Why no server of the tier may be asked now, if that is so. */
  refusal(): Error | undefined {
    const nodes = this.current();
    if (this.closed !== undefined || nodes.some(({ breaker }) => !breaker.open)) return this.closed;
    for (const { breaker } of nodes) breaker.resume();
    return this.errors.unavailable(nodes[0]?.breaker.error);
  }

  /** Whether every server answers, so that work on all of them could end. */
  async allAnswer(): Promise<boolean> {
    const nodes = this.current();
    if (nodes.length === 1) return true;
    if (nodes.some(({ breaker }) => breaker.open)) return false;
    const failures = await Promise.all(nodes.map((node) => node.ping()));
    return failures.every((failure) => failure === undefined);
  }

  close(): void {
    this.closed = this.errors.closed();
    for (const node of this.all()) node.close();
  }

  #byName(name: string): Node {
    if (name === '' || this.closed !== undefined) return this.main;
    let node = this.#named.get(name);
    if (node !== undefined) return node;
    for (const known of this.#named.values()) {
      // One that is down stays until its probe has said that it is no longer missed.
      if (!known.breaker.open && this.isReplaced(known)) this.#named.delete(known.name);
    }
    node = new Node(name, this);
    this.#named.set(name, node);
    return node;
  }
}

/** The error by which a result shows that the server itself has failed, if it does. */
function failureIn(result: unknown): Error | undefined {
  const failed: unknown = Array.isArray(result) && result.every(isTierFault) ? result[0] : result;
  // A store that is full or read-only still serves hits, and a slot that moves affects no other.
  return isTierFault(failed) && !isRefused(failed) ? failed : undefined;
}
