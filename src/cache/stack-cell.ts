import type { Tags } from '../coherence/tags.js';
import type { Claims, Mark } from '../tiers/claims.js';
import type { Entry } from '../tiers/entry.js';
import type { Link } from '../tiers/link.js';
import type { Change, Lifetimes, Slot, Stack } from '../tiers/stack.js';
import { type Cell, type Reading, readForUpdate, swapIn } from '../tiers/updater.js';
import type { Writer } from '../tiers/writer.js';

/**
 * A whole stack as one cell. An atomic shared tier decides alone, which holds across processes, and
 * the other tiers follow. Any other stack is guarded by its claims, which holds within the process.
 */
export class StackCell implements Cell {
  readonly #stack: Stack;
  readonly #claims: Claims;
  readonly #tags: Tags;
  readonly #writer: Writer;
  readonly #atomic: Link | undefined;
  readonly #defaults: Lifetimes;

  constructor(stack: Stack, claims: Claims, tags: Tags, writer: Writer, defaults: Lifetimes) {
    this.#stack = stack;
    this.#claims = claims;
    this.#tags = tags;
    this.#writer = writer;
    this.#defaults = defaults;
    this.#atomic = stack.shared?.tier.atomic ? stack.shared : undefined;
  }

  async read(key: string): Promise<Reading> {
    let version: string | undefined;
    // Slowest first, because a faster tier's copy may be capped, or behind another process's write.
    for (const slot of this.#atomic ? [this.#atomic] : this.#stack.readable.toReversed()) {
      const reading = slot.sync
        ? { entry: slot.tier.get(key, Date.now()), version }
        : await readForUpdate(slot, key);
      version = reading.version;
      if (reading.entry === undefined) continue;
      const stamps = reading.entry.extras?.tags;
      if (stamps === undefined || (await this.#tags.hold(stamps, slot))) return reading;
      // Unchecked tags do not show that the key is free.
      if (!slot.sync && slot.breaker.error !== undefined) throw slot.breaker.error;
    }
    return { entry: undefined, version };
  }

  check(key: string, entry: Entry): void {
    this.#prepare(key, entry, this.#defaults);
  }

  async swap(
    mark: Mark,
    reading: Reading,
    next: Entry | undefined,
    quiet: boolean,
    lifetimes = this.#defaults,
  ): Promise<boolean> {
    const { key } = mark;
    const atomic = this.#atomic;
    let change = this.#prepare(key, next, lifetimes);
    if (atomic === undefined) {
      if (mark.lost !== undefined) return false;
    } else {
      if (!(await this.#swapShared(atomic, change, reading, quiet))) return false;
      if (mark.lost !== undefined && quiet) return true;
      // Another write has come by. Whichever was last, a miss in the other tiers is safe. The
      // shared tier's part stays, or a slower tier's delete would be repeated there.
      if (mark.lost !== undefined) {
        change = {
          key,
          packed: change.packed.map((own, at) => (at === atomic.index ? own : undefined)),
        };
      }
    }
    if (!quiet) this.#claims.oust(key, 'outdated');
    const plan = { nonBlocking: false, strict: false, quiet, optional: quiet, followUp: true };
    await this.#writer.store([change], { ...plan, slots: this.#others() });
    return true;
  }

  async #swapShared(
    link: Link,
    change: Change,
    reading: Reading,
    quiet: boolean,
  ): Promise<boolean> {
    const { key, packed } = change;
    try {
      return await swapIn(link, key, reading, packed[link.index], quiet);
    } catch (error) {
      // The swap may have landed unanswered, and we would not hear our own announcement of it.
      const plan = { nonBlocking: true, strict: false, followUp: true, slots: this.#stack.local };
      if (!quiet) await this.#writer.write([{ key, packed: [] }], plan);
      throw error;
    }
  }

  #others(): Slot[] {
    return this.#stack.slots.filter((slot) => slot !== this.#atomic);
  }

  #prepare(key: string, entry: Entry | undefined, lifetimes: Lifetimes): Change {
    if (entry === undefined) return { key, packed: [] };
    const stack = this.#stack;
    const home = stack.shared ?? stack.slowest;
    return stack.prepareEach(key, (slot) =>
      slot === home ? entry : stack.copyFor(slot, entry, lifetimes),
    );
  }
}
