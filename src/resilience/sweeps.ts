import { createDeferred } from '../support/deferred.js';
import { TierError } from '../support/errors.js';
import { startTimer, unref } from '../support/timers.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import type { AsyncTier } from '../tier/tier.js';
import { isTimeout } from './faults.js';
import type { RoundTrips } from './round-trips.js';
import { type OnRemoved, Sweep } from './sweep.js';

const MAX_MISSED = 100;
const RETRY_INTERVAL = 250;
const LONGEST_RETRY_INTERVAL = 4000;
/** How long a step that has timed out may still end, before the sweep starts again. */
const LONGEST_STEP = 60_000;

export interface SweepOwner {
  readonly driver: AsyncTier;
  /** How many newer keys a sweep that has failed remembers. */
  readonly limit: number;
  trips(): RoundTrips;
  /** Why no server of the tier may be asked now, if that is so. */
  refusal(): Error | undefined;
  /** Whether every server answers, so that a sweep could end. */
  canFinish(): Promise<boolean>;
  /** Whether the store answers a ping. */
  answers(): Promise<boolean>;
  /** Resolves when the writes made so far have ended: to the timeout, if the tier had one. */
  earlierWrites(): Promise<Error | undefined>;
  report(error: Error): Error;
  overflowed(): void;
  repaired(selector: KeySelector): void;
}

/**
 * The clears and pattern deletes of one tier that have not ended. From its call on, a sweep hides the
 * keys that it is to remove, so nothing waits for a long scan or for one that keeps failing. A key
 * that is written meanwhile is spared, and its write waits only for the step that is under way.
 */
export class Sweeps {
  readonly #owner: SweepOwner;
  #all: Sweep[] = [];
  #timer: NodeJS.Timeout | undefined;
  #interval = RETRY_INTERVAL;
  #stopped = false;

  constructor(owner: SweepOwner) {
    this.#owner = owner;
  }

  /** Those whose callers have been told of a failure. */
  get missed(): Sweep[] {
    return this.#all.filter((sweep) => sweep.error !== undefined);
  }

  hides(key: string): boolean {
    return this.#all.length > 0 && this.#all.some((sweep) => sweep.removes(key));
  }

  /** A write of `key` is about to be sent. Returns what it must wait for, if anything. */
  spare(key: string): Promise<unknown> | undefined {
    if (this.#all.length === 0) return undefined;
    const steps = [];
    for (const sweep of this.#all) {
      if (!covers(sweep.selector, key)) continue;
      sweep.spare(key, this.#owner.limit);
      if (sweep.step === undefined) continue;
      sweep.holdsWrites = true;
      steps.push(sweep.step.promise);
    }
    return steps.length > 1 ? Promise.all(steps).then((each) => each.find(isTimeout)) : steps[0];
  }

  /** Removes the keys that `selector` covers. Resolves to the failure if it is left to a repair. */
  request(selector: KeySelector, removed?: OnRemoved): Promise<Error | undefined> {
    const sweep = this.#join(selector);
    const refusal = this.#owner.refusal();
    sweep.answer ??= createDeferred();
    sweep.removed ??= removed;
    const { promise } = sweep.answer;
    if (refusal === undefined || sweep.state === 'queued') this.#queue(sweep);
    else this.#miss(sweep, this.#owner.report(refusal));
    return promise;
  }

  /** Takes the place of repairs that did not fit. Unless `allowed`, it only hides the keys. */
  replaceRepairs(error: Error, allowed: boolean, within?: (key: string) => boolean): void {
    const earlier = this.#all.find(
      ({ selector, state }) => selector === 'all' && state !== 'running',
    );
    const before = earlier?.within;
    const sweep = this.#join('all');
    if (within && (earlier === undefined || before)) {
      sweep.within = (key) => within(key) || before?.(key) === true;
    }
    if (sweep === earlier) return;
    sweep.error = error;
    sweep.state = allowed ? 'missed' : 'forbidden';
    this.#retryLater();
    this.#owner.overflowed();
  }

  /** Tries the missed sweeps again now. */
  retry(): void {
    for (const sweep of this.#all) {
      if (sweep.state !== 'missed') continue;
      sweep.answer = createDeferred();
      this.#queue(sweep);
    }
  }

  /** The same, unless a server is away: each try would only empty the others again. */
  async retryIfReachable(): Promise<void> {
    // While no server is in use, the probe that finds one starts them.
    if (this.#owner.refusal() !== undefined) return;
    if (!this.#all.some(({ state }) => state === 'missed')) return;
    if (await this.#owner.canFinish()) this.retry();
    else this.#retryLater();
  }

  /** Resolves once each sweep so far has ended, failed or timed out. */
  settled(): Promise<unknown> {
    return Promise.all(this.#all.map((sweep) => sweep.answer?.promise));
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  /** A scan that has not begun serves every call for the same keys. */
  #join(selector: KeySelector): Sweep {
    const fresh = new Sweep(selector);
    // One that holds a write cannot also wait for that write.
    const like = this.#all.findLast(
      ({ id, state, holdsWrites }) => id === fresh.id && state !== 'running' && !holdsWrites,
    );
    if (like === undefined) {
      fresh.state = 'missed';
      this.#all.push(fresh);
      return fresh;
    }
    like.spared.clear();
    like.within = undefined;
    return like;
  }

  #queue(sweep: Sweep): void {
    sweep.earlierWrites = this.#owner.earlierWrites();
    if (sweep.state === 'queued') return;
    sweep.state = 'queued';
    const before = this.#all.findLast(
      (each) => each !== sweep && each.id === sweep.id && each.answer !== undefined,
    );
    // A store's own `clear` spares nothing, so writes wait until it is known to be a scan.
    const mayBeOneStep =
      sweep.selector === 'all' || this.#owner.driver.deleteMatching === undefined;
    if (mayBeOneStep && !before?.steps) sweep.step = createDeferred();
    void this.#run(sweep, before?.answer?.promise);
  }

  async #run(sweep: Sweep, before: Promise<Error | undefined> | undefined): Promise<void> {
    let failure: unknown = await before;
    for (let awaited: unknown; !isTimeout(failure) && awaited !== sweep.earlierWrites; ) {
      awaited = sweep.earlierWrites;
      failure = await awaited;
    }
    // Its callers have waited through one timeout already.
    if (isTimeout(failure)) return this.#miss(sweep, this.#owner.report(failure));
    sweep.state = 'running';
    try {
      await this.#scan(sweep).catch((error) => this.#scanAgain(sweep, error));
    } catch (error) {
      return this.#miss(sweep, this.#owner.report(error as Error));
    }
    this.#all = this.#all.filter((each) => each !== sweep);
    this.#interval = RETRY_INTERVAL;
    if (sweep.error !== undefined) this.#owner.repaired(sweep.selector);
    sweep.answer?.resolve(undefined);
  }

  async #scan(sweep: Sweep): Promise<void> {
    const { driver } = this.#owner;
    const { selector } = sweep;
    const spared = (key: string) => sweep.spares(key);
    const scan = selector === 'all' ? undefined : driver.deleteMatching?.(selector, spared);
    const steps = (scan ?? driver.clear(spared))[Symbol.asyncIterator]();
    for (;;) {
      let late: Promise<IteratorResult<unknown>> | undefined;
      sweep.step ??= createDeferred();
      let step = await this.#owner.trips().ask(() => steps.next(), {
        excused: true,
        abandoned: (work) => {
          late = work;
        },
      });
      if (step instanceof Error) {
        if (late === undefined) throw step;
        // Clearing a large table can outlast the timeout. Begun afresh each time, it would never end.
        this.#tell(sweep, this.#owner.report(step));
        step = await orLater(late, step);
      }
      this.#endStep(sweep, undefined);
      if (step.done) return;
      if (++sweep.steps === 1) this.#releaseWritesBehind(sweep);
      if (Array.isArray(step.value)) sweep.removed?.(step.value);
    }
  }

  /** A server closes idle connections, as of a frozen process. That is no outage, so try once more. */
  async #scanAgain(sweep: Sweep, error: unknown): Promise<void> {
    const mayBeIdle = error instanceof TierError && error.code === 'TIER_UNAVAILABLE';
    if (!mayBeIdle || sweep.error !== undefined || !(await this.#owner.canFinish())) throw error;
    await this.#scan(sweep);
  }

  /** `scan` has shown that sweeps like it spare newer keys, so writes need not wait for their turn. */
  #releaseWritesBehind(scan: Sweep): void {
    for (const sweep of this.#all) {
      if (sweep.id === scan.id && sweep.state === 'queued') this.#endStep(sweep, undefined);
    }
  }

  #endStep(sweep: Sweep, failure: Error | undefined): void {
    sweep.step?.resolve(failure);
    sweep.step = undefined;
    sweep.holdsWrites = false;
  }

  #tell(sweep: Sweep, error: Error): void {
    this.#endStep(sweep, error);
    sweep.error = error;
    sweep.answer?.resolve(error);
    sweep.answer = sweep.removed = undefined;
  }

  #miss(sweep: Sweep, error: Error): void {
    this.#tell(sweep, error);
    sweep.state = 'missed';
    sweep.steps = 0;
    // A later sweep of the same keys does all that this one was to do.
    const later = this.#all.slice(this.#all.indexOf(sweep) + 1);
    const replaced = ({ id, within }: Sweep) => id === sweep.id && within === undefined;
    if (later.some(replaced)) this.#all = this.#all.filter((each) => each !== sweep);
    if (sweep.selector !== 'all' && this.missed.length > MAX_MISSED) {
      this.#all = this.#all.filter(
        ({ state, selector }) => state !== 'missed' || selector === 'all',
      );
      this.replaceRepairs(error, this.#owner.driver.ownsData);
    }
    this.#retryLater();
  }

  #retryLater(): void {
    if (this.#timer !== undefined || this.#stopped) return;
    const retry = (): void => {
      this.#timer = undefined;
      void this.retryIfReachable().then(async () => {
        await this.settled();
        if (this.#timer === undefined || this.#stopped) return;
        // Only a store that refuses the sweep is asked less often. One that is away may be back soon.
        if (!(await this.#owner.answers())) this.#interval = RETRY_INTERVAL;
      });
    };
    this.#timer = unref(setTimeout(retry, this.#interval));
    this.#interval = Math.min(2 * this.#interval, LONGEST_RETRY_INTERVAL);
  }
}

/** Settles as `work` does, or rejects with `timeout` once a step cannot be expected to end. */
function orLater<T>(work: Promise<T>, timeout: Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = unref(startTimer(() => reject(timeout), LONGEST_STEP));
    work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
