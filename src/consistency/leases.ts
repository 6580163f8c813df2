import { graceOf, loadLifeOf } from '../policy/draft.js';
import type { Policy } from '../policy/policy.js';
import type { ResilientTier } from '../resilience/resilient-tier.js';
import { allowanceFor } from '../resilience/sizes.js';
import type { Background } from '../stack/background.js';
import type { Loss } from '../stack/in-flight.js';
import { PassingMap } from '../support/passing-map.js';
import { unref } from '../support/timers.js';
import type { LeaseAnswer, LeaseMode, Outcome, Packed, ReadResult } from '../tier/operations.js';
import { LeaseWatchers } from './lease-watchers.js';
import { Orphans } from './orphans.js';

const RENEWALS_PER_TTL = 3;
/** How long the turn is open to all after a load that stored nothing. It outlasts a waiter's poll. */
const OPEN_FOR = 1000;
/** While fewer lookups than this miss, they are sent as plain reads, and only a miss asks again. */
const RARE_MISSES = 0.05;
/** About how many of the last lookups that share is taken over. */
const LOOKUPS_REMEMBERED = 64;

/** The right to store one key in the shared tier, until any process writes that key. */
export interface Lease {
  readonly key: string;
  readonly token: string;
  /** '' if it is not known whether the lease was granted. */
  readonly guard: string;
  /** Whether it is in the lease key beside an entry, and not in the key itself. */
  readonly beside: boolean;
  readonly policy: Policy;
  /** The entry that it is beside: a digest of its bytes, and when it turns stale. */
  readonly version: string | undefined;
  readonly expires: number;
  /** When its turn is given up, so that a hung loader cannot stall other processes. */
  readonly giveUpAt: number;
  renewAt: number;
  /** Until when it cannot have run out by itself. */
  keptUntil: number;
}

/** A lookup that may come to hold a lease. */
export interface LeaseHolder {
  readonly key: string;
  readonly policy: Policy;
  /** Set once what it has read or loaded may be outdated. */
  readonly lost: Loss | undefined;
  readonly missReason: string;
  lease: Lease | undefined;
  /** What the shared tier last said of the lease. Undefined if it was not asked, or failed. */
  leaseState: LeaseAnswer['lease'] | undefined;
}

/** Takes, renews and ends leases in the shared tier. docs/architecture.md has their states and moves. */
export class Leases {
  readonly tier: ResilientTier;
  readonly ttl: number;
  readonly watchers = new LeaseWatchers();
  readonly #tokenHead: string;
  readonly #held = new PassingMap<Lease, Lease>();
  readonly #orphans: Orphans;
  readonly #background: Background;
  #issued = 0;
  /** How many of the tokens that were issued have had their answer. */
  #answered = 0;
  #missRate = 0;
  #lastWasHit = false;
  #renewals: NodeJS.Timeout | undefined;
  /** Set by `close`, and called when no answer is awaited. */
  #onIdle: (() => void) | undefined;

  constructor(tier: ResilientTier, processId: string, ttl: number, background: Background) {
    this.tier = tier;
    this.ttl = ttl;
    this.#tokenHead = processId;
    this.#orphans = new Orphans(tier, ttl);
    this.#background = background;
  }

  /** Whether a lookup will probably find its entry, and so is cheaper as a plain read. */
  get expectsHit(): boolean {
    return this.#lastWasHit && this.#missRate < RARE_MISSES;
  }

  countLookup(isHit: boolean): void {
    this.#lastWasHit = isHit;
    this.#missRate += ((isHit ? 0 : 1) - this.#missRate) / LOOKUPS_REMEMBERED;
  }

  /** A token for one `acquire`. No two are alike, in any process. */
  nextToken(): string {
    return this.#tokenHead + (this.#issued++).toString(36);
  }

  /** Reads the key, and asks for its lease. Pass the answer to `accept`. */
  acquire({ key, policy }: LeaseHolder, token: string, mode: LeaseMode): Promise<Outcome> {
    const life = this.#lifeOf(policy, false);
    return this.tier.execute({ type: 'acquire', key, token, ttl: this.ttl, life, mode });
  }

  /** Gives the holder the lease that came with `outcome`, if any, and returns the stored entry. */
  accept(holder: LeaseHolder, token: string, outcome: Outcome): ReadResult {
    const { key, policy } = holder;
    const failed = outcome instanceof Error;
    const { entry, lease: state, guard, beside = false, version } = outcome as LeaseAnswer;
    holder.leaseState = failed ? undefined : state;
    if (failed && this.tier.mayHaveRun(outcome)) {
      this.#handBack({ key, token, guard: '', beside: false, policy }, 0);
      this.#handBack({ key, token, guard: '', beside: true, policy }, 0);
    } else if (!failed && guard !== undefined) {
      const now = Date.now();
      const expires = entry instanceof Error ? Infinity : (entry?.expires ?? Infinity);
      const [giveUpAt, keptUntil] = [now + policy.maxLoadAge, now + this.ttl];
      const lease = {
        key,
        token,
        guard,
        beside,
        policy,
        version,
        expires,
        giveUpAt,
        renewAt: 0,
        keptUntil,
      };
      holder.lease = lease;
      this.#held.set(lease, lease);
      if (this.#onIdle !== undefined) this.release(lease);
      else this.#renewals ??= unref(setInterval(() => this.#renew(), this.ttl / RENEWALS_PER_TTL));
    }
    if (++this.#answered === this.#issued) this.#onIdle?.();
    return failed ? outcome : entry;
  }

  /** Stores the entry unless a write came first. Pass the outcome to `committed`. */
  commit(holder: LeaseHolder, lease: Lease, packed: Packed): Promise<Outcome> {
    const { key, guard, beside, policy } = lease;
    if (!this.#held.delete(lease)) return Promise.resolve(false);
    const forced = policy.forceRefresh;
    const replaces = beside || forced;
    const version = beside && this.#bytesProve(holder, lease, packed) ? lease.version : undefined;
    return this.tier.execute({ type: 'commit', key, guard, replaces, forced, version, packed });
  }

  committed(lease: Lease, outcome: Outcome): void {
    const { key, version } = lease;
    if (outcome instanceof Error) this.#handBack(lease, OPEN_FOR);
    else if (outcome === false && version && lease.expires === Infinity && this.#mayBeLost(lease)) {
      // The entry was of no use to this load, and would cost the next its result too. A placeholder
      // in its place cannot be lost so.
      this.#background.track(this.tier.execute({ type: 'swap', key, version, packed: undefined }));
    }
    this.watchers.wake(key);
  }

  /**
   * Does nothing if the lease has ended already. `inVain` says that a load ran and stored nothing.
   * The next may do the same, so others then load side by side rather than one after another.
   */
  release(lease: Lease, inVain = false): void {
    if (!this.#held.delete(lease)) return;
    this.#handBack(lease, inVain ? OPEN_FOR : 0);
    this.watchers.wake(lease.key);
  }

  /** Hands every lease back, and resolves once it has done so for those that were on their way. */
  close(): Promise<void> {
    this.#orphans.close();
    for (const lease of this.#held.values()) this.release(lease);
    this.#stopRenewing();
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      if (this.#answered === this.#issued) resolve();
    });
  }

  /**
   * How long the tier keeps a lease that is not renewed. Earlier releases wait for as long as a lease
   * key exists, so that must go soon after its process dies. A placeholder holds nobody up, and lasts
   * as its entry would: a full Redis under `volatile-ttl` evicts what expires first.
   */
  #lifeOf(policy: Policy, beside: boolean): number {
    if (beside) return this.ttl;
    const ttl = policy.tierTtls?.[this.tier.index] ?? policy.ttl ?? this.tier.driver.defaultTtl;
    const entryLife = typeof ttl === 'number' && ttl < Infinity ? ttl + graceOf(policy) : 0;
    return Math.max(loadLifeOf(policy), (entryLife < Infinity ? entryLife : 0) + this.ttl);
  }

  /** Whether, if the lease key has gone, an entry with the same bytes shows that nobody has written. */
  #bytesProve({ lost, missReason, policy }: LeaseHolder, lease: Lease, { bytes }: Packed): boolean {
    if (lost !== undefined) return false;
    // A later write would carry the tags' new tokens, or an expiry of its own.
    if (missReason === 'invalidated' && !policy.forceRefresh) return true;
    if (lease.expires === Infinity) return false;
    // An earlier release's `expire` leaves a stale entry as it is, and removes just the lease key.
    return Date.now() < lease.expires || this.#mayBeLost(lease, allowanceFor(bytes));
  }

  /** Whether anything but a write can have removed the lease key, now or within `delay` ms. */
  #mayBeLost({ keptUntil }: Lease, delay = 0): boolean {
    const arrival = Date.now() + delay + this.ttl / RENEWALS_PER_TTL;
    return arrival >= keptUntil || this.tier.driver.evictsLeases?.() === true;
  }

  #handBack(lease: Pick<Lease, 'key' | 'token' | 'guard' | 'beside' | 'policy'>, openFor: number) {
    const { key, token, guard, beside, policy } = lease;
    // Loads that share the lease may be dead. Those that live renew it.
    const life = beside ? this.ttl : loadLifeOf(policy);
    const release = { type: 'release', key, token, guard, beside, life, openFor } as const;
    this.#background.keepAlive(this.#orphans.handBack(release, this.#lifeOf(policy, beside)));
  }

  #renew(): void {
    if (this.#held.size === 0) this.#stopRenewing();
    const now = Date.now();
    for (const lease of this.#held.values()) {
      const { key, token, guard, beside, policy } = lease;
      if (now < lease.renewAt) continue;
      // A load that is too old lets its turn lapse at once. It keeps a placeholder, as its guard.
      const ttl = now < lease.giveUpAt ? this.ttl : 0;
      if (ttl === 0)
        lease.renewAt = beside ? Infinity : now + loadLifeOf(policy) / RENEWALS_PER_TTL;
      const life = this.#lifeOf(policy, beside);
      void this.tier
        .execute({ type: 'renew', key, token, guard, beside, ttl, life })
        .then((done) => {
          if (!(done instanceof Error) && Date.now() < lease.keptUntil)
            lease.keptUntil = now + this.ttl;
        });
    }
  }

  #stopRenewing(): void {
    clearInterval(this.#renewals);
    this.#renewals = undefined;
  }
}

/** How a lookup asks. Only a policy that reloads stored entries has to look for a lease beside one. */
export function lookupMode(policy: Policy): LeaseMode {
  const reloads = policy.refreshThreshold || graceOf(policy) || policy.tags || policy.validate;
  return reloads ? 'if-absent' : 'first';
}
