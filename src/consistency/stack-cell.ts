import type { ResilientTier } from '../resilience/resilient-tier.js';
import type { InFlightTable, ReadGuard } from '../stack/in-flight.js';
import type { Change, Lifetimes, Stack, StackedTier } from '../stack/stack.js';
import type { Writer } from '../stack/writer.js';
import type { Entry } from '../tier/entry.js';
import type { Tags } from './tags.js';
import { type Cell, type Reading, readForUpdate, swapIn } from './updater.js';

/**
 * A whole stack as one cell. An atomic shared tier decides alone, which holds across processes, and
 * the other tiers follow. Any other stack is guarded by its inFlight, which holds within the process.
 */
export class StackCell implements Cell {
  readonly #stack: Stack;
  readonly #inFlight: InFlightTable;
  readonly #tags: Tags;
  readonly #writer: Writer;
  readonly #atomic: ResilientTier | undefined;
  readonly #defaults: Lifetimes;

  constructor(
    stack: Stack,
    inFlight: InFlightTable,
    tags: Tags,
    writer: Writer,
    defaults: Lifetimes,
  ) {
    this.#stack = stack;
    this.#inFlight = inFlight;
    this.#tags = tags;
    this.#writer = writer;
    this.#defaults = defaults;
    this.#atomic = stack.shared?.driver.atomic ? stack.shared : undefined;
  }

  async read(key: string): Promise<Reading> {
    let version: string | undefined;
    // Slowest first, because a faster tier's copy may be capped, or behind another process's write.
    for (const tier of this.#atomic ? [this.#atomic] : this.#stack.readable.toReversed()) {
      const reading = tier.sync
        ? { entry: tier.driver.get(key, Date.now()), version }
        : await readForUpdate(tier, key);
      version = reading.version;
      if (reading.entry === undefined) continue;
      const stamps = reading.entry.extras?.tags;
      if (stamps === undefined || (await this.#tags.hold(stamps, tier))) return reading;
      // Unchecked tags do not show that the key is free.
      if (!tier.sync && tier.breaker.error !== undefined) throw tier.breaker.error;
    }
    return { entry: undefined, version };
  }

  check(key: string, entry: Entry): void {
    this.#prepare(key, entry, this.#defaults);
  }

  async swap(
    guard: ReadGuard,
    reading: Reading,
    next: Entry | undefined,
    quiet: boolean,
    lifetimes = this.#defaults,
  ): Promise<boolean> {
    const { key } = guard;
    const atomic = this.#atomic;
    let change = this.#prepare(key, next, lifetimes);
    if (atomic === undefined) {
      if (guard.lost !== undefined) return false;
    } else {
      if (!(await this.#swapShared(atomic, change, reading, quiet))) return false;
      if (guard.lost !== undefined && quiet) return true;
      // Another write has come by. Whichever was last, a miss in the other tiers is safe. The
      // shared tier's part stays, or a slower tier's delete would be repeated there.
      if (guard.lost !== undefined) {
        change = {
          key,
          packed: change.packed.map((own, at) => (at === atomic.index ? own : undefined)),
        };
      }
    }
    if (!quiet) this.#inFlight.supersede(key, 'outdated');
    const plan = { nonBlocking: false, strict: false, quiet, optional: quiet, followUp: true };
    await this.#writer.store([change], { ...plan, tiers: this.#others() });
    return true;
  }

  async #swapShared(
    tier: ResilientTier,
    change: Change,
    reading: Reading,
    quiet: boolean,
  ): Promise<boolean> {
    const { key, packed } = change;
    try {
      return await swapIn(tier, key, reading, packed[tier.index], quiet);
    } catch (error) {
      // The swap may have landed unanswered, and we would not hear our own announcement of it.
      const plan = { nonBlocking: true, strict: false, followUp: true, tiers: this.#stack.local };
      if (!quiet) await this.#writer.write([{ key, packed: [] }], plan);
      throw error;
    }
  }

  #others(): StackedTier[] {
    return this.#stack.tiers.filter((tier) => tier !== this.#atomic);
  }

  #prepare(key: string, entry: Entry | undefined, lifetimes: Lifetimes): Change {
    if (entry === undefined) return { key, packed: [] };
    const stack = this.#stack;
    const home = stack.shared ?? stack.slowest;
    return stack.prepareEach(key, (tier) =>
      tier === home ? entry : stack.copyFor(tier, entry, lifetimes),
    );
  }
}
