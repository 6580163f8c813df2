import type { Link } from './link.js';
import type { Outcome } from './operations.js';
import type { Extent } from './pattern.js';
import type { Change } from './stack.js';

/**
 * Tells other processes of a change once the slowest tier has it. Told any sooner, they would drop
 * their copies and fetch the old value from that tier again.
 *
 * A shared tier with a bus announces its own writes. If a tier behind it is slower to delete, another
 * process may copy the old value forward meanwhile, so the delete is repeated in the shared tier.
 */
export class Announcer {
  /** The link to a bus that is not part of the shared tier. */
  readonly bus: Link | undefined;
  readonly #shared: Link | undefined;
  readonly #limit: number;
  /** Deletes that a tier behind the shared one missed. Their repairs must be repeated too. */
  readonly #missedDeletes = new Set<string>();

  /** Past `limit` missed deletes the tier's repairs have overflowed, and a clear is repeated. */
  constructor(shared: Link | undefined, bus: Link | undefined, limit: number) {
    this.bus = bus;
    this.#shared = shared;
    this.#limit = limit;
  }

  /** The links that must hear of a change which went as far as the tier at `index`. */
  linksAfter(index: number): Link[] {
    const shared = this.#shared;
    const links = shared?.tier.bus && index > shared.index ? [shared] : [];
    return this.bus === undefined ? links : [...links, this.bus];
  }

  /** `missed` says that some tier did not take the changes. */
  announce(
    link: Link,
    changes: readonly Change[],
    missed: boolean,
    background: boolean,
  ): Promise<Outcome>[] {
    const keys: string[] = [];
    for (const { key, packed } of changes) {
      const isDelete = packed[link.index] === undefined;
      if (isDelete) keys.push(key);
      if (link === this.bus) continue;
      if (!isDelete) this.#missedDeletes.delete(key);
      else if (missed && this.#missedDeletes.size < this.#limit) this.#missedDeletes.add(key);
    }
    return keys.map((key) => link.write({ type: 'delete', key }, background));
  }

  /** The tier at `index` has caught up. Others may have fetched the old values since they were told. */
  repaired(index: number, keys: readonly string[], extents: readonly Extent[]): void {
    if (this.#shared === undefined || index < this.#shared.index) return;
    for (const link of this.linksAfter(index)) {
      // A missed set is repaired by a delete too, but the shared tier has its value and keeps it.
      const owed = link === this.bus ? keys : keys.filter((key) => this.#missedDeletes.delete(key));
      for (const key of owed) void link.write({ type: 'delete', key }, true);
      for (const extent of extents) void link.sweep(extent);
    }
    if (extents.includes('all')) this.#missedDeletes.clear();
  }
}
