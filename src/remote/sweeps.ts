import type { Backlog } from '../support/backlog.js';
import { createDeferred, type Deferred } from '../support/deferred.js';
import { TierError } from '../support/errors.js';
import { startTimer, unref } from '../support/timers.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import { isTimeout } from './errors.js';
import type { Nodes } from './nodes.js';

const MAX_MISSED = 100;
/** How long a step that has timed out may still end, before the sweep starts again. */
const LONGEST_STEP = 60_000;
/** A sweep that has not failed will end soon, so it remembers this many times more newer keys. */
const ROOM_WHILE_WORKING = 10;

type OnRemoved = (keys: string[]) => void;

/** Resolves to a failure, or to nothing. */
type Signal = Deferred<Error | undefined>;

/** One clear or pattern delete in one tier, from its call until the tier has done it. */
class Sweep {
  readonly selector: KeySelector;
  /** The same for sweeps that select the same keys. */
  readonly id: string;
  /** `missed`: it is to be tried later. `forbidden`: it may not be, and only hides its keys. */
  state: 'queued' | 'running' | 'missed' | 'forbidden' = 'queued';
  /** Why it has not ended in time, from when its callers have been told so. */
  error: Error | undefined;
  /** Resolves when its callers have their answer. */
  answer: Signal | undefined;
  removed: OnRemoved | undefined;
  /** Resolves when the writes made before its latest call have ended. */
  earlierWrites: Promise<unknown> | undefined;
  /** The step that writes of its keys must wait for, if there is one. */
  step: Signal | undefined;
  /** Whether a write has waited for its first step. */
  holdsWrites = false;
  steps = 0;
  /** If set, it covers only the keys for which this is true. */
  within: ((key: string) => boolean) | undefined;
  /** The keys that this process has written since its call. */
  readonly spared = new Set<string>();

  constructor(selector: KeySelector) {
    this.selector = selector;
    this.id = JSON.stringify(selector);
  }

  /** Whether the key is among those that it is to remove. */
  removes(key: string): boolean {
    return covers(this.selector, key) && !this.spares(key);
  }

  spares(key: string): boolean {
    return this.spared.has(key) || this.within?.(key) === false;
  }

  /** Past its limit the oldest key is forgotten, which makes it a miss. */
  spare(key: string, limitOnceFailed: number): void {
    const limit = limitOnceFailed * (this.error === undefined ? ROOM_WHILE_WORKING : 1);
    this.spared.add(key);
    if (this.spared.size <= limit) return;
    // A tenth at once, since finding the oldest of a Set gets slower with each one deleted.
    for (const oldest of this.spared) {
      if (this.spared.size <= 0.9 * limit) break;
      this.spared.delete(oldest);
    }
  }
}

/**
 * The clears and pattern deletes of one tier that have not ended. From its call on, a sweep hides the
 * keys that it is to remove, so nothing waits for a long scan or for one that keeps failing. A key
 * that is written meanwhile is spared, and its write waits only for the step that is under way.
 */
export class Sweeps {
  readonly #nodes: Nodes;
  readonly #writes: Backlog;
  readonly #onMissed: (isNew: boolean) => void;
  #all: Sweep[] = [];

  /** A sweep waits for the earlier `writes`. `onMissed` is called when one has to be tried later. */
  constructor(nodes: Nodes, writes: Backlog, onMissed: (isNew: boolean) => void) {
    this.#nodes = nodes;
    this.#writes = writes;
    this.#onMissed = onMissed;
  }

  /** Those whose callers have been told of a failure. */
  get missed(): Sweep[] {
    return this.#all.filter((sweep) => sweep.error !== undefined);
  }

  /** Why the oldest of those has not been carried out. */
  failure(): Error | undefined {
    const { errors } = this.#nodes;
    const [sweep] = this.missed;
    const cause = sweep && errors.describe(sweep.error);
    return cause && sweep.state !== 'forbidden' ? errors.notCleared(cause) : cause;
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
      sweep.spare(key, this.#nodes.settings.maxRepairs);
      if (sweep.step === undefined) continue;
      sweep.holdsWrites = true;
      steps.push(sweep.step.promise);
    }
    return steps.length > 1 ? Promise.all(steps).then((each) => each.find(isTimeout)) : steps[0];
  }

  /** Removes the keys that `selector` covers. Resolves to the failure if it is left to a repair. */
  request(selector: KeySelector, removed?: OnRemoved): Promise<Error | undefined> {
    const sweep = this.#join(selector);
    const refusal = this.#nodes.refusal();
    sweep.answer ??= createDeferred();
    sweep.removed ??= removed;
    const { promise } = sweep.answer;
    if (refusal === undefined || sweep.state === 'queued') this.#queue(sweep);
    else this.#miss(sweep, this.#nodes.errors.report(refusal));
    return promise;
  }

  /** Takes the place of more owed deletes than `maxRepairs` allows. */
  replaceDeletes(keys: readonly string[]): void {
    const { driver, errors } = this.#nodes;
    // Only the shards that missed writes are cleared, so a cluster's healthy nodes lose nothing.
    const shardOf = (driver.nodes?.().length ?? 0) > 1 ? driver.shardOf?.bind(driver) : undefined;
    const shards = shardOf && new Set(keys.map((key) => shardOf(key)));
    const error = driver.ownsData ? errors.repairsOverflowed() : errors.repairsLost();
    this.#oweClear(error, shards && ((key) => shards.has(shardOf(key))));
  }

  /** In a store that holds others' data too, the clear may not be done, and only hides the keys. */
  #oweClear(error: Error, within?: (key: string) => boolean): void {
    const { driver, errors, settings } = this.#nodes;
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
    sweep.state = driver.ownsData ? 'missed' : 'forbidden';
    this.#onMissed(true);
    settings.observer.overflow(errors.position, 'repairs');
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
    if (this.#nodes.refusal() !== undefined) return;
    if (!this.#all.some(({ state }) => state === 'missed')) return;
    if (await this.#nodes.allAnswer()) this.retry();
    else this.#onMissed(false);
  }

  /** Resolves once each sweep so far has ended, failed or timed out. */
  settled(): Promise<unknown> {
    return Promise.all(this.#all.map((sweep) => sweep.answer?.promise));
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
    sweep.earlierWrites = this.#earlierWrites();
    if (sweep.state === 'queued') return;
    sweep.state = 'queued';
    const before = this.#all.findLast(
      (each) => each !== sweep && each.id === sweep.id && each.answer !== undefined,
    );
    // A store's own `clear` spares nothing, so writes wait until it is known to be a scan.
    const mayBeOneStep =
      sweep.selector === 'all' || this.#nodes.driver.deleteMatching === undefined;
    if (mayBeOneStep && !before?.steps) sweep.step = createDeferred();
    void this.#run(sweep, before?.answer?.promise);
  }

  /** Resolves when the writes made so far have ended: to the timeout, if the whole tier had one. */
  async #earlierWrites(): Promise<Error | undefined> {
    const nodes = this.#nodes;
    const { timeouts } = nodes;
    await this.#writes.settled();
    const silent = timeouts !== nodes.timeouts && nodes.current().every((node) => node.failing);
    return silent ? nodes.errors.timeout(nodes.settings.timeout) : undefined;
  }

  async #run(sweep: Sweep, before: Promise<Error | undefined> | undefined): Promise<void> {
    const { errors, settings } = this.#nodes;
    let failure: unknown = await before;
    for (let awaited: unknown; !isTimeout(failure) && awaited !== sweep.earlierWrites; ) {
      awaited = sweep.earlierWrites;
      failure = await awaited;
    }
    // Its callers have waited through one timeout already.
    if (isTimeout(failure)) return this.#miss(sweep, errors.report(failure));
    sweep.state = 'running';
    try {
      await this.#scan(sweep).catch((error) => this.#scanAgain(sweep, error));
    } catch (error) {
      return this.#miss(sweep, errors.report(error));
    }
    this.#all = this.#all.filter((each) => each !== sweep);
    if (sweep.error !== undefined) settings.onRepaired(errors.position, [], [sweep.selector]);
    sweep.answer?.resolve(undefined);
  }

  async #scan(sweep: Sweep): Promise<void> {
    const { driver } = this.#nodes;
    const { selector } = sweep;
    const spared = (key: string) => sweep.spares(key);
    const scan = selector === 'all' ? undefined : driver.deleteMatching?.(selector, spared);
    const steps = (scan ?? driver.clear(spared))[Symbol.asyncIterator]();
    for (;;) {
      let late: Promise<IteratorResult<unknown>> | undefined;
      sweep.step ??= createDeferred();
      let step = await this.#nodes.main.ask(() => steps.next(), {
        excused: true,
        abandoned: (work) => {
          late = work;
        },
      });
      if (step instanceof Error) {
        if (late === undefined) throw step;
        // Clearing a large table can outlast the timeout. Begun afresh each time, it would never end.
        this.#tell(sweep, this.#nodes.errors.report(step));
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
    if (!mayBeIdle || sweep.error !== undefined || !(await this.#nodes.allAnswer())) throw error;
    await this.#scan(sweep);
  }

  /** `scan` has shown that sweeps like it spare newer keys, so writes need not wait for those to start. */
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
    const isNew = sweep.error === undefined;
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
      this.#oweClear(error);
    }
    this.#onMissed(isNew);
  }
}

/** Settles as `work` does, or rejects with `timeout` once a step cannot be expected to end. */
function orLater<T>(work: Promise<T>, timeout: Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = unref(startTimer(() => reject(timeout), LONGEST_STEP));
    work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
