import type { ResilientTier } from '../resilience/resilient-tier.js';
import { isTierFault } from '../resilience/round-trips.js';
import type { InFlightTable, ReadGuard } from '../stack/in-flight.js';
import type { Lifetimes } from '../stack/stack.js';
import type { Entry } from '../tier/entry.js';
import type { Packed, Snapshot } from '../tier/operations.js';
import { StoreThrew } from '../tier/tier.js';

/**
 * Decides a key's next entry: an Entry stores it, `null` deletes the key, and `undefined` leaves
 * it. It runs again if the key changed meanwhile.
 */
export type Update = (current: Entry | undefined) => Entry | null | undefined;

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
    quiet: boolean,
    lifetimes?: Lifetimes,
  ): Promise<boolean>;
}

interface Job {
  readonly update: Update;
  readonly quiet: boolean;
  readonly lifetimes: Lifetimes | undefined;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Read, change and write a key as one step, by compare-and-swap. The updates that this process has
 * waiting for a key run together in one swap, so only other processes can make it try again.
 */
export class Updater {
  readonly #cell: Cell;
  readonly #inFlight: InFlightTable;
  readonly #waiting = new Map<string, Job[]>();

  constructor(cell: Cell, inFlight: InFlightTable) {
    this.#cell = cell;
    this.#inFlight = inFlight;
  }

  isBusy(key: string): boolean {
    return this.#waiting.has(key);
  }

  /** A `quiet` update changes no value, so other processes and running loads need not know. */
  run(key: string, update: Update, quiet = false, lifetimes?: Lifetimes): Promise<void> {
    return new Promise((resolve, reject) => {
      const job = { update, quiet, lifetimes, resolve, reject };
      const jobs = this.#waiting.get(key);
      if (jobs !== undefined) jobs.push(job);
      else void this.#drain(key, [job]);
    });
  }

  async #drain(key: string, waiting: Job[]): Promise<void> {
    this.#waiting.set(key, waiting);
    while (waiting.length > 0) {
      const jobs = waiting.splice(0);
      try {
        let failures = await this.#attempt(key, jobs);
        while (failures === undefined) failures = await this.#attempt(key, jobs);
        for (const job of jobs) {
          if (failures.has(job)) job.reject(failures.get(job));
          else job.resolve();
        }
      } catch (error) {
        // Those who waited behind a failed tier have paid for it already (G4).
        for (const job of [...jobs, ...waiting.splice(0)]) job.reject(error);
      }
    }
    this.#waiting.delete(key);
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
          const next = job.update(entry);
          if (next === undefined) continue;
          if (next !== null && jobs.length > 1) this.#cell.check(key, next);
          entry = next ?? undefined;
          writers.push(job);
        } catch (error) {
          failures.set(job, error);
        }
      }
      if (writers.length === 0) return failures;
      const quiet = writers.every((job) => job.quiet);
      const lifetimes = writers.findLast((job) => job.lifetimes)?.lifetimes;
      return (await this.#cell.swap(guard, reading, entry, quiet, lifetimes))
        ? failures
        : undefined;
    } finally {
      this.#inFlight.endRead(guard);
    }
  }
}

/** What a tier holds for `key`, with its version if the tier is atomic. Rejects if the tier fails. */
export async function readForUpdate(tier: ResilientTier, key: string): Promise<Reading> {
  if (!tier.driver.atomic) {
    const entry = await tier.read(key);
    if (isTierFault(entry)) throw entry instanceof StoreThrew ? entry.cause : entry;
    return { entry: entry instanceof Error ? undefined : entry, version: undefined };
  }
  const outcome = await tier.ask({ type: 'inspect', key });
  if (outcome instanceof Error) throw outcome;
  const { entry, version } = outcome as Snapshot;
  return { entry: entry instanceof Error ? undefined : entry, version };
}

/** Compare-and-swap in an atomic tier. Rejects if the tier fails. */
export async function swapIn(
  tier: ResilientTier,
  key: string,
  { version }: Reading,
  packed: Packed | undefined,
  quiet: boolean,
): Promise<boolean> {
  const outcome = await tier.ask({ type: 'swap', key, version, packed, quiet });
  if (outcome instanceof Error) throw outcome;
  return outcome === true;
}
