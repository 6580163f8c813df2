import type { Link } from './link.js';
import type { Change } from './stack.js';

/**
 * Decides what other processes are told once the slowest tier has a change. Told any sooner, they
 * would drop their copies and fetch the old value from that tier again.
 *
 * A shared tier with a bus announces its own writes. If a tier behind it is slower to delete, another
 * process may copy the old value forward meanwhile, so the delete is repeated in the shared tier.
 */
export class Announcer {
  /** The link to a bus that is not part of the shared tier. */
  readonly bus: Link | undefined;
  readonly #shared: Link | undefined;
  readonly #limit: number;
  /** Keys whose set only a tier behind the shared one missed. Their repairs are not repeated. */
  readonly #spared = new Set<string>();

  /** Past `limit` spared keys the oldest is forgotten, which costs a miss at most. */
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

  /** The keys to delete through `link`. `missedBy` are the tiers that did not take the changes. */
  keysFor(link: Link, changes: readonly Change[], missedBy: readonly Link[]): string[] {
    const keys: string[] = [];
    for (const { key, packed } of changes) {
      const isDelete = packed[link.index] === undefined;
      if (isDelete) keys.push(key);
      if (link === this.bus) continue;
      if (isDelete || missedBy.includes(link)) this.#spared.delete(key);
      else if (missedBy.some(({ index }) => index > link.index)) this.#spare(key);
    }
    return keys;
  }

  /** The same after a repair. It deletes for a missed set too, whose value the shared tier keeps. */
  repairedKeysFor(link: Link, keys: readonly string[]): readonly string[] {
    return link === this.bus ? keys : keys.filter((key) => !this.#spared.has(key));
  }

  #spare(key: string): void {
    this.#spared.add(key);
    for (const oldest of this.#spared) {
      if (this.#spared.size <= this.#limit) break;
      this.#spared.delete(oldest);
    }
  }
}
