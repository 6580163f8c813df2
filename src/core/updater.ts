import { isTierFault } from '../remote/errors.js';
import type { RemoteTier } from '../remote/tier.js';
import { ArgumentError, show, TierError, ValueError } from '../support/errors.js';
import { type Entry, isLive } from '../tier/entry.js';
import type { Packed, Snapshot, UpdateOperation } from '../tier/operations.js';
import { StoreThrew } from '../tier/tier.js';
import type { Keys, Watch } from './keys.js';
import type { Lifetimes } from './stack.js';

/** An update gives up after this many lost swaps, or after `MIN_ATTEMPTS` and `MAX_TIME` ms. */
const MAX_ATTEMPTS = 1000;
const MIN_ATTEMPTS = 10;
const MAX_TIME = 5000;

/**
 * Decides a key's next entry: an Entry stores it, `null` deletes the key, and `undefined` leaves
 * it. `live` is the current entry if it has a fresh value. It runs again if the key changed meanwhile.
 * `reading` is what the key held, before any update that runs together with this one.
 */
export type Update = (
  current: Entry | undefined,
  live: Entry | undefined,
  reading?: Reading,
) => Entry | null | undefined;

/**
 * Who must know of an update.
 * - `write`: it ends the loads of its key, and other processes drop their copies.
 * - `retime`: the value stays, so a forced load goes on. Other processes drop their copies.
 * - `unseen`: the value stays and lasts longer, so nobody needs to know.
 */
export type Effect = 'write' | 'retime' | 'unseen';

export interface UpdateRequest {
  readonly update: Update;
  readonly effect: Effect;
  readonly lifetimes?: Lifetimes | undefined;
  /** The same update, for a store that can carry it out in one step. */
  readonly inStore?: Pick<UpdateOperation, 'action' | 'by'> | undefined;
}

export interface Reading {
  readonly entry: Entry | undefined;
  readonly version: string | undefined;
}

export interface Job extends UpdateRequest {
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Reads, changes and writes a key as one step, by compare-and-swap. The updates that this process has
 * waiting for a key run together, so only other processes can make a swap try again.
 */
export abstract class Updater {
  constructor(protected readonly keys: Keys) {}

  run(key: string, request: UpdateRequest): Promise<void> {
    return new Promise((resolve, reject) => {
      const job = { ...request, resolve, reject };
      const waiting = this.keys.get(key)?.jobs;
      if (waiting !== undefined) waiting.push(job);
      else void this.#drain(key, [job]);
    });
  }

  protected abstract read(key: string): Promise<Reading>;

  /** Throws if the entry cannot be stored. */
  protected abstract check(key: string, entry: Entry): void;

  /** Replaces what was read, unless the key has changed since. Resolves to whether it did. */
  protected abstract swap(
    watch: Watch,
    reading: Reading,
    next: Entry | undefined,
    effect: Effect,
    lifetimes?: Lifetimes,
  ): Promise<boolean>;

  /** Removes from `waiting` the updates that can run together. */
  protected cut(waiting: Job[]): Job[] {
    return waiting.splice(0);
  }

  /** Settles each of the jobs, or rejects if the tier fails. */
  protected async runAll(key: string, jobs: Job[]): Promise<void> {
    const started = performance.now();
    let failures = await this.#attempt(key, jobs);
    for (let attempts = 1; failures === undefined; attempts++) {
      const tooLong = attempts >= MIN_ATTEMPTS && performance.now() - started > MAX_TIME;
      if (tooLong || attempts >= MAX_ATTEMPTS) throw contended(key, attempts);
      failures = await this.#attempt(key, jobs);
    }
    for (const job of jobs) {
      if (failures.has(job)) job.reject(failures.get(job));
      else job.resolve();
    }
  }

  async #drain(key: string, waiting: Job[]): Promise<void> {
    const state = this.keys.pin(key);
    state.jobs = waiting;
    while (waiting.length > 0) {
      const jobs = this.cut(waiting);
      try {
        await this.runAll(key, jobs);
      } catch (error) {
        // Those who waited behind a failed tier have waited long enough. A bad value is not theirs.
        const own = error instanceof ValueError || error instanceof ArgumentError;
        for (const job of own ? jobs : [...jobs, ...waiting.splice(0)]) job.reject(error);
      }
    }
    state.jobs = undefined;
    this.keys.unpin(state);
  }

  /** Resolves to the updates that threw, or to undefined if someone else wrote first. */
  async #attempt(key: string, jobs: Job[]): Promise<Map<Job, unknown> | undefined> {
    const watch = this.keys.watch(key);
    try {
      const reading = await this.read(key);
      const failures = new Map<Job, unknown>();
      const writers: Job[] = [];
      let entry = reading.entry;
      for (const job of jobs) {
        try {
          const next = job.update(entry, isLive(entry, Date.now()) ? entry : undefined, reading);
          if (next === undefined) continue;
          if (next !== null && jobs.length > 1) this.check(key, next);
          entry = next ?? undefined;
          writers.push(job);
        } catch (error) {
          failures.set(job, error);
        }
      }
      if (writers.length === 0) return failures;
      const has = (effect: Effect) => writers.some((job) => job.effect === effect);
      const effect = has('write') ? 'write' : has('retime') ? 'retime' : 'unseen';
      const lifetimes = writers.findLast((job) => job.lifetimes)?.lifetimes;
      const swapped = await this.swap(watch, reading, entry, effect, lifetimes);
      return swapped ? failures : undefined;
    } finally {
      this.keys.unpin(watch.state);
    }
  }
}

function contended(key: string, attempts: number): TierError {
  return new TierError(
    'TIER_CONTENDED',
    `${show(key)} was not updated: others changed it first ${attempts} times. Try again, or keep so busy a key in a redisStore.`,
  );
}

/** What a tier holds for `key`, with its version if the tier is atomic. Rejects if the tier fails. */
export async function readForUpdate(tier: RemoteTier, key: string): Promise<Reading> {
  if (!tier.driver.atomic) {
    const entry = await tier.read(key);
    if (isTierFault(entry)) throw entry instanceof StoreThrew ? entry.cause : entry;
    return { entry: entry instanceof Error ? undefined : entry, version: undefined };
  }
  const outcome = await tier.execute({ type: 'inspect', key });
  if (outcome instanceof Error) throw outcome;
  const { entry, version } = outcome as Snapshot;
  return { entry: entry instanceof Error ? undefined : entry, version };
}

/** Compare-and-swap in an atomic tier. Rejects if the tier fails. */
export async function swapIn(
  tier: RemoteTier,
  key: string,
  { version }: Reading,
  packed: Packed | undefined,
  effect: Effect,
): Promise<boolean> {
  const skipPublish = effect === 'unseen';
  const keepsLeases = effect !== 'write';
  const outcome = await tier.execute({
    type: 'swap',
    key,
    version,
    packed,
    skipPublish,
    keepsLeases,
  });
  if (outcome instanceof Error) throw outcome;
  return outcome === true;
}
