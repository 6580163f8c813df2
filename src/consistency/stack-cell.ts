import type { RemoteTier } from '../remote/tier.js';
import type { InFlightTable, ReadGuard } from '../stack/in-flight.js';
import {
  type Change,
  deletionOf,
  type Lifetimes,
  type Stack,
  type StackedTier,
} from '../stack/stack.js';
import { copies, replacement } from '../stack/write-plan.js';
import type { Writer } from '../stack/writer.js';
import type { Entry } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import type { Tags } from './tags.js';
import { type Cell, type Effect, type Reading, readForUpdate, swapIn } from './updater.js';

/**
 * A whole stack as one cell. An atomic shared tier decides alone, which holds across processes, and
 * the other tiers follow. In any other stack the in-flight table decides, for this process only.
 */
export class StackCell implements Cell {
  readonly #stack: Stack;
  readonly #inFlight: InFlightTable;
  readonly #tags: Tags;
  readonly #writer: Writer;
  readonly #atomic: RemoteTier | undefined;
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
    this.#stack.checkTrust(Date.now());
    // Slowest first, because a faster tier's copy may be capped, or behind another process's write.
    for (const tier of this.#atomic ? [this.#atomic] : this.#stack.readable.toReversed()) {
      const reading = tier.sync
        ? { entry: tier.driver.get(key, Date.now()), version }
        : await readForUpdate(tier, key);
      version = reading.version;
      if (reading.entry === undefined) continue;
      if (!reading.entry.extras?.tags || (await this.tagsHold(reading.entry, tier))) return reading;
    }
    return { entry: undefined, version };
  }

  /** Rejects if a token could not be read: tags that were not checked do not show a free key. */
  async tagsHold(entry: Entry, tier: StackedTier): Promise<boolean> {
    if (await this.#tags.hold(entry, tier)) return true;
    for (const [tag] of entry.extras?.tags ?? []) {
      const failure = tier.sync ? undefined : tier.failureOf(TAG_PREFIX + tag);
      if (failure !== undefined) throw failure;
    }
    return false;
  }

  check(key: string, entry: Entry): void {
    this.prepare(key, entry);
  }

  async swap(
    guard: ReadGuard,
    reading: Reading,
    next: Entry | undefined,
    effect: Effect,
    lifetimes?: Lifetimes,
  ): Promise<boolean> {
    const { key } = guard;
    const atomic = this.#atomic;
    const change = this.prepare(key, next, lifetimes);
    if (atomic === undefined && guard.lost !== undefined) return false;
    try {
      if (atomic && !(await swapIn(atomic, key, reading, change.packed[atomic.index], effect))) {
        return false;
      }
    } catch (error) {
      if (effect !== 'unseen') await this.forget(key, effect);
      throw error;
    }
    await this.follow(guard, change, effect);
    return true;
  }

  /** Brings the other tiers in line with an update that has been decided. */
  follow(guard: ReadGuard, change: Change, effect: Effect): Promise<void> | undefined {
    const { key } = change;
    const atomic = this.#atomic;
    const others = this.#stack.tiers.filter((tier) => tier !== atomic);
    const raced = guard.lost !== undefined;
    if (effect === 'unseen') {
      return raced ? undefined : this.#writer.store([change], copies(others, false));
    }
    this.#supersede(key, effect);
    // Another write has come by. Whichever was last, a miss in the other tiers is safe. The shared
    // tier's part stays, or a slower tier's delete would be repeated there.
    const packed = change.packed.map((own, at) =>
      !raced || at === atomic?.index ? own : undefined,
    );
    return this.#writer.store([{ key, packed }], replacement(others, false));
  }

  /** For an update that may have landed unanswered: we would not hear our own announcement of it. */
  forget(key: string, effect: Effect): Promise<void> | undefined {
    this.#supersede(key, effect);
    return this.#writer.store([deletionOf(key)], replacement(this.#stack.local, true));
  }

  /** Throws if the entry cannot be stored. */
  prepare(key: string, entry: Entry | undefined, lifetimes = this.#defaults): Change {
    if (entry === undefined) return deletionOf(key);
    const stack = this.#stack;
    const home = stack.shared ?? stack.slowest;
    return stack.prepareEach(key, (tier) =>
      tier === home ? entry : stack.copyFor(tier, entry, lifetimes),
    );
  }

  #supersede(key: string, effect: Effect): void {
    // A forced load is to replace the value, which a new expiry does not do.
    const goesOn = effect === 'retime' && this.#inFlight.flightOf(key)?.forced;
    if (goesOn) this.#inFlight.supersedeReads(key, 'outdated');
    else this.#inFlight.supersede(key, 'outdated');
  }
}
