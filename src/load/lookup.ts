import { lookupMode } from '../consistency/leases.js';
import type { Tags } from '../consistency/tags.js';
import { isTierFault } from '../remote/errors.js';
import type { InFlightTable } from '../stack/in-flight.js';
import type { StackedTier } from '../stack/stack.js';
import type { Entry } from '../tier/entry.js';
import type { ReadResult } from '../tier/operations.js';
import { type BackfillParts, backfill } from './backfill.js';
import type { MissReason } from './reasons.js';
import type { LoadObserver } from './request.js';
import { type Found, isAnswer, type PlainRead, type Search } from './search.js';

export interface LookupParts extends BackfillParts {
  readonly inFlight: InFlightTable;
  readonly tags: Tags;
  readonly observer: LoadObserver;
}

type Checked = Found | undefined | Promise<Found | undefined>;

/** Finds a key in the tiers, fastest first. */
export class Lookup {
  readonly #parts: LookupParts;
  readonly #stack: LookupParts['stack'];
  readonly #tags: Tags;
  /** The key whose entry `peek` last turned down for its tags. */
  #invalidatedKey: string | undefined;

  constructor(parts: LookupParts) {
    this.#parts = parts;
    this.#stack = parts.stack;
    this.#tags = parts.tags;
  }

  /** The first tier's entry, stale or not, if that tier is synchronous and the tags are valid. */
  peek(key: string, now: number): Entry | undefined {
    this.#stack.checkTrust(now);
    const entry = this.#stack.front?.driver.get(key, now);
    const stamps = entry?.extras?.tags;
    if (stamps === undefined || this.#tags.holdLocally(stamps)) return entry;
    this.#invalidatedKey = key;
    return undefined;
  }

  /** Why the `peek` of this same tick, which gave `entry`, was no hit. */
  whyPeekMissed(key: string, entry: Entry | undefined): MissReason {
    if (entry !== undefined) return entry.value === undefined ? 'absent' : 'expired';
    if (this.#invalidatedKey !== key) return 'absent';
    this.#invalidatedKey = undefined;
    return 'invalidated';
  }

  /** `find` for a caller who will not load. Without `backfills` it leaves the tiers as they are. */
  read(search: PlainRead, backfills = true): Promise<Found | undefined> {
    const { inFlight, leases } = this.#parts;
    // A lone tier has nowhere to copy to.
    if (this.#stack.tiers.length === 1) return this.find(search);
    const guard = backfills ? inFlight.guardRead(search.key) : undefined;
    search.guard = guard;
    return this.find(search).then((found) => {
      if (guard !== undefined) inFlight.endRead(guard);
      if (search.lease !== undefined) leases?.release(search.lease);
      return found;
    });
  }

  /** The first fresh entry behind the tier that `peek` reads. Never rejects. */
  async find(search: Search): Promise<Found | undefined> {
    const { key } = search;
    const kind = search.inBatch ? 'batch' : 'single';
    const { front, readable, shared, tiers } = this.#stack;
    const { leases } = this.#parts;
    // While the shared tier is silent it may have something newer, of which no message is to come.
    let sharedFailed = false;
    for (const tier of readable) {
      if (tier === front) continue;
      // Our own write may land before or after another process's, so it is not copied from here.
      const isOwnWrite = !tier.sync && tier.isWriting(key);
      // What is loaded, or found in a tier behind, can be stored in this one only under a lease.
      const leased =
        tier === leases?.tier && !isOwnWrite && (search.loads || tier.index < tiers.length - 1);
      let result: ReadResult;
      if (tier.sync) result = tier.driver.get(key, Date.now());
      else if (!leased || leases.expectsHit)
        result = await tier.read(key, leased ? 'lookup' : kind);
      if (leased && result === undefined) {
        const token = leases.nextToken();
        result = leases.accept(
          search,
          token,
          await leases.acquire(search, token, lookupMode(search.policy)),
        );
      } else if (leased && !isTierFault(result)) search.leaseState = 'none';
      if (leased) leases.countLookup(result !== undefined);
      if (result === undefined) continue;

      const copyable = !sharedFailed && !isOwnWrite;
      if (tier === shared && result instanceof Error) sharedFailed = true;
      let found = this.check(search, tier, result);
      if (found instanceof Promise) found = await found;
      // A tier behind cannot have anything newer, only a value whose replacement it has missed.
      if (found === undefined && tier === shared && !sharedFailed) break;
      if (found === undefined) continue;
      const copied = copyable ? backfill(this.#parts, search, found) : undefined;
      if (copied !== undefined) await copied;
      return found;
    }
    return undefined;
  }

  /** Accepts what a tier gave only if it is an entry, its tags and shape are valid, and it is fresh. */
  check(search: Search, tier: StackedTier, entry: ReadResult): Checked {
    if (entry instanceof Error) {
      if (isTierFault(entry)) search.missReason = 'tier-down';
      return void search.sawError?.(tier, entry);
    }
    if (entry === undefined || !isAnswer(entry, search.loads, search.policy)) return undefined;
    const stamps = entry.extras?.tags;
    const fromOutside = !tier.sync && !tier.driver.inProcess;
    const validates = fromOutside && entry.value !== undefined && !!search.policy.validate;
    if (stamps === undefined && !validates) return ifFresh(search, { entry, tier });
    if (stamps !== undefined) search.relyOn?.(stamps);
    return this.#checkSlowly(search, { entry, tier }, validates);
  }

  async #checkSlowly(search: Search, found: Found, validates: boolean): Promise<Found | undefined> {
    const { entry, tier } = found;
    if (entry.extras?.tags !== undefined && !(await this.#tags.hold(entry, tier))) {
      search.missReason = !tier.sync && tier.failing ? 'tier-down' : 'invalidated';
      return undefined;
    }
    try {
      if (!validates || (await search.policy.validate?.(entry.value)))
        return ifFresh(search, found);
    } catch (error) {
      this.#parts.observer.loadError(search.key, error);
    }
    search.missReason = 'invalid';
    return undefined;
  }
}

function ifFresh(search: Search, found: Found): Found | undefined {
  if (Date.now() < found.entry.expires) return found;
  search.missReason = 'expired';
  search.sawStale?.(found);
  return undefined;
}
