import type { RemoteTier } from '../remote/tier.js';
import type { Change } from './stack.js';

/**
 * Decides what other processes are told once the slowest tier has a change. Told any sooner, they
 * would drop their copies and fetch the old value from that tier again.
 *
 * A shared tier with a bus announces its own writes. If a tier behind it is slower to delete, another
 * process may copy the old value forward meanwhile, so the delete is repeated in the shared tier.
 */
export class Announcer {
  /** The tier to a bus that is not part of the shared tier. */
  readonly bus: RemoteTier | undefined;
  readonly #shared: RemoteTier | undefined;
  readonly #limit: number;
  /** Keys whose set only a tier behind the shared one missed. Their repairs are not repeated. */
  readonly #spared = new Set<string>();

  /** Past `limit` spared keys the oldest is forgotten, which costs a miss at most. */
  constructor(shared: RemoteTier | undefined, bus: RemoteTier | undefined, limit: number) {
    this.bus = bus;
    this.#shared = shared;
    this.#limit = limit;
  }

  /** The tiers that must hear of a change which went as far as the tier at `index`. */
  tiersAfter(index: number): RemoteTier[] {
    const shared = this.#shared;
    const asyncTiers = shared?.driver.bus && index > shared.index ? [shared] : [];
    return this.bus === undefined ? asyncTiers : [...asyncTiers, this.bus];
  }

  /** The keys to delete through `tier`. `missedBy` are the tiers that did not take the changes. */
  keysFor(tier: RemoteTier, changes: readonly Change[], missedBy: readonly RemoteTier[]): string[] {
    const keys: string[] = [];
    for (const { key, packed } of changes) {
      const isDelete = packed[tier.index] === undefined;
      if (isDelete) keys.push(key);
      if (tier === this.bus) continue;
      if (isDelete || missedBy.includes(tier)) this.#spared.delete(key);
      else if (missedBy.some(({ index }) => index > tier.index)) this.#spare(key);
    }
    return keys;
  }

  /** The same after a repair. It deletes for a missed set too, whose value the shared tier keeps. */
  repairedKeysFor(tier: RemoteTier, keys: readonly string[]): readonly string[] {
    return tier === this.bus ? keys : keys.filter((key) => !this.#spared.has(key));
  }

  #spare(key: string): void {
    this.#spared.add(key);
    for (const oldest of this.#spared) {
      if (this.#spared.size <= this.#limit) break;
      this.#spared.delete(oldest);
    }
  }
}
