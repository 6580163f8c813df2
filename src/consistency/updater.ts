import { isTierFault } from '../remote/errors.js';
import type { RemoteTier } from '../remote/tier.js';
import type { InFlightTable, ReadGuard } from '../stack/in-flight.js';
import type { Lifetimes } from '../stack/stack.js';
import { ArgumentError, show, TierError, ValueError } from '../support/errors.js';
import { type Entry, isLive } from '../tier/entry.js';
import type { Packed, Snapshot, UpdateOperation } from '../tier/operations.js';
import { StoreThrew } from '../tier/tier.js';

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

/** Somewhere that a key can be read, and then replaced unless it has changed. Both may reject. */
export interface Cell {
  read(key: string): Promise<Reading>;
  /** Throws if the entry cannot be stored. */
  check(key: string, entry: Entry): void;
  swap(
    guard: ReadGuard,
    reading: Reading,
    next: Entry | undefined,
    effect: Effect,
    lifetimes?: Lifetimes,
  ): Promise<boolean>;
}

/** Carries out updates inside a store. */
export interface StoreUpdates {
  /** Resolves to those that the store could not judge. Rejects if it fails. */
  run(key: string, jobs: readonly Job[]): Promise<Job[]>;
}

export interface Job extends UpdateRequest {
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Reads, changes and writes a key as one step: inside the store if it can do that, and otherwise by
 * compare-and-swap. The updates that this process has waiting for a key run together, so only other
 * processes can make a swap try again.
 */
export class Updater {
  readonly #cell: Cell;
  readonly #inFlight: InFlightTable;
  readonly #store: StoreUpdates | undefined;
  readonly #waiting = new Map<string, Job[]>();

  constructor(cell: Cell, inFlight: InFlightTable, store?: StoreUpdates) {
    this.#cell = cell;
    this.#inFlight = inFlight;
    this.#store = store;
  }

  isBusy(key: string): boolean {
    return this.#waiting.has(key);
  }

  run(key: string, request: UpdateRequest): Promise<void> {
    return new Promise((resolve, reject) => {
      const job = { ...request, resolve, reject };
      const jobs = this.#waiting.get(key);
      if (jobs !== undefined) jobs.push(job);
      else void this.#drain(key, [job]);
    });
  }

  async #drain(key: string, waiting: Job[]): Promise<void> {
    this.#waiting.set(key, waiting);
    while (waiting.length > 0) {
      const action = waiting[0]?.inStore?.action;
      const store = action && this.#store;
      const end = this.#store ? waiting.findIndex((job) => job.inStore?.action !== action) : -1;
      const jobs = waiting.splice(0, end < 0 ? waiting.length : end);
      try {
        const left = store ? await store.run(key, jobs) : jobs;
        if (left.length > 0) await this.#swapAll(key, left);
      } catch (error) {
        // Those who waited behind a failed tier have waited long enough. A bad value is not theirs.
        const own = error instanceof ValueError || error instanceof ArgumentError;
        for (const job of own ? jobs : [...jobs, ...waiting.splice(0)]) job.reject(error);
      }
    }
    this.#waiting.delete(key);
  }

  async #swapAll(key: string, jobs: Job[]): Promise<void> {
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

  /** Resolves to the updates that threw, or to undefined if someone else wrote first. */
  async #attempt(key: string, jobs: Job[]): Promise<Map<Job, unknown> | undefined> {
    const guard = this.#inFlight.guardRead(key);
    try {
      const reading = await this.#cell.read(key);
      const failures = new Map<Job, unknown>();
      const writers: Job[] = [];
      let entry = reading.entry;
      for (const job of jobs) {
        try {
          const next = job.update(entry, isLive(entry, Date.now()) ? entry : undefined, reading);
          if (next === undefined) continue;
          if (next !== null && jobs.length > 1) this.#cell.check(key, next);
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
      const swapped = await this.#cell.swap(guard, reading, entry, effect, lifetimes);
      return swapped ? failures : undefined;
    } finally {
      this.#inFlight.endRead(guard);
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
