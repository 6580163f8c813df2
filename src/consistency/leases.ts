import type { ResilientTier } from '../resilience/resilient-tier.js';
import type { Background } from '../stack/background.js';
import { TierError } from '../support/errors.js';
import { PassingMap } from '../support/passing-map.js';
import { unref } from '../support/timers.js';
import type { LeaseAnswer, LeaseMode, Outcome, Packed, ReadResult } from '../tier/operations.js';
import { LeaseWatchers } from './lease-watchers.js';
import { Orphans } from './orphans.js';

const RENEWALS_PER_TTL = 3;
/** How long the turn is open to all after a load that stored nothing. It outlasts a waiter's poll. */
const OPEN_FOR = 1000;
const DAY = 86_400_000;
/** While fewer lookups than this miss, they are sent as plain reads, and only a miss asks again. */
const RARE_MISSES = 0.05;
/** About how many of the last lookups that share is taken over. */
const LOOKUPS_REMEMBERED = 64;

/** The right to store one key in the shared tier, until any process writes that key. */
export interface Lease {
  readonly key: string;
  readonly token: string;
  readonly guard: string;
  /** Whether other processes were told to wait for this load. */
  readonly hasTurn: boolean;
  /** Whether the key held an entry, of which other processes may have copies. */
  readonly replaces: boolean;
  /** When renewals stop, so that a hung loader cannot stall other processes. */
  giveUpAt: number;
}

/** A lookup that may come to hold a lease. */
export interface LeaseHolder {
  readonly key: string;
  readonly policy: { readonly maxLoadAge: number; readonly ttl: unknown };
  lease: Lease | undefined;
  /** What the shared tier last said of the lease. Undefined if it was not asked, or failed. */
  leaseState: LeaseAnswer['lease'] | undefined;
}

/** Takes, renews and ends leases in the shared tier. `LeaseMode` explains their two parts. */
export class Leases {
  readonly tier: ResilientTier;
  readonly ttl: number;
  readonly watchers = new LeaseWatchers();
  readonly #tokenHead: string;
  readonly #held = new PassingMap<Lease, Lease>();
  readonly #orphans: Orphans;
  readonly #background: Background;
  #issued = 0;
  /** When the last turn that this process has opened closes, or 0. */
  #openUntil = 0;
  #missRate = 0;
  #lastWasHit = false;
  #renewals: NodeJS.Timeout | undefined;

  constructor(tier: ResilientTier, processId: string, ttl: number, background: Background) {
    this.tier = tier;
    this.ttl = ttl;
    // By this mark a waiter knows a holder who will look for its request to be told.
    this.#tokenHead = `~${processId}`;
    this.#orphans = new Orphans(tier, ttl);
    this.#background = background;
  }

  /** Whether a lookup will probably find its entry, and so is cheaper as a plain read. */
  get expectsHit(): boolean {
    return this.#lastWasHit && this.#missRate < RARE_MISSES;
  }

  /** How a lookup asks. After a load in vain it looks for an open turn, and so leaves the turn free. */
  get lookupMode(): LeaseMode {
    if (this.#openUntil !== 0 && Date.now() >= this.#openUntil) this.#openUntil = 0;
    return this.#openUntil === 0 ? 'first' : 'if-absent';
  }

  countLookup(isHit: boolean): void {
    this.#lastWasHit = isHit;
    this.#missRate += ((isHit ? 0 : 1) - this.#missRate) / LOOKUPS_REMEMBERED;
  }

  /** A token for one `acquire`. No two are alike, in any process. */
  nextToken(): string {
    return this.#tokenHead + this.#issued++;
  }

  /** Reads the key, and asks for its lease. Pass the answer to `accept`. */
  acquire({ key, policy }: LeaseHolder, token: string, mode: LeaseMode): Promise<Outcome> {
    // Under `volatile-ttl` a full Redis evicts what expires first, so a guard outlasts the entries.
    const life = typeof policy.ttl === 'number' ? 2 * policy.ttl : 0;
    const guardTtl = Math.min(Math.max(DAY, life), 30 * DAY);
    return this.tier.execute({ type: 'acquire', key, token, ttl: this.ttl, guardTtl, mode });
  }

  /** Gives the holder the lease that came with `outcome`, if any, and returns the stored entry. */
  accept(holder: LeaseHolder, token: string, outcome: Outcome): ReadResult {
    const { key, policy } = holder;
    if (outcome instanceof Error) {
      holder.leaseState = undefined;
      // The request may have been carried out although its answer was lost.
      const neverSent = outcome instanceof TierError && outcome.code === 'TIER_UNAVAILABLE';
      if (!neverSent) this.#orphans.add({ type: 'release', key, token, guard: '', openFor: 0 });
      return outcome;
    }
    const { entry, lease: state, guard } = outcome as LeaseAnswer;
    holder.leaseState = state;
    if (guard === undefined) return entry;
    const hasTurn = state === 'held';
    const giveUpAt = hasTurn ? Date.now() + policy.maxLoadAge : Infinity;
    const lease = { key, token, guard, hasTurn, replaces: entry !== undefined, giveUpAt };
    holder.lease = lease;
    this.#held.set(lease, lease);
    this.#renewals ??= unref(setInterval(() => this.#renew(), this.ttl / RENEWALS_PER_TTL));
    return entry;
  }

  /** Stores the entry unless a write came first. Pass the outcome to `committed`. */
  commit(lease: Lease, packed: Packed, forced = false): Promise<Outcome> {
    const { key, token, guard, hasTurn } = lease;
    if (!this.#held.delete(lease)) return Promise.resolve(false);
    const replaces = lease.replaces || forced;
    return this.tier.execute({ type: 'commit', key, token, guard, hasTurn, replaces, packed });
  }

  committed({ key, token, guard }: Lease, outcome: Outcome): void {
    if (outcome instanceof Error) {
      this.#orphans.add({ type: 'release', key, token, guard, openFor: OPEN_FOR });
    }
    this.watchers.wake(key);
  }

  /**
   * Does nothing if the lease has ended already. `inVain` says that a load ran and stored nothing.
   * The next may do the same, so others then load side by side rather than one after another.
   */
  release(lease: Lease, inVain = false): void {
    const { key, token, guard } = lease;
    if (!this.#held.delete(lease)) return;
    const openFor = inVain ? OPEN_FOR : 0;
    if (inVain) this.#openUntil = Date.now() + OPEN_FOR;
    this.#background.keepAlive(this.#orphans.send({ type: 'release', key, token, guard, openFor }));
    this.watchers.wake(key);
  }

  /** Hands every lease back, so that other processes need not wait for it to run out. */
  releaseAll(): void {
    for (const lease of this.#held.values()) this.release(lease);
    this.#stopRenewing();
  }

  #renew(): void {
    if (this.#held.size === 0) this.#stopRenewing();
    const now = Date.now();
    for (const lease of this.#held.values()) {
      const { key, token, giveUpAt } = lease;
      if (!lease.hasTurn || giveUpAt === 0) continue;
      // A load that is too old lets its turn lapse at once, and keeps its guard.
      if (now >= giveUpAt) lease.giveUpAt = 0;
      void this.tier.execute({ type: 'renew', key, token, ttl: now < giveUpAt ? this.ttl : 1 });
    }
  }

  #stopRenewing(): void {
    clearInterval(this.#renewals);
    this.#renewals = undefined;
  }
}
