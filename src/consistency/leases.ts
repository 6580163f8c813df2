import { graceOf, loadLifeOf } from '../policy/draft.js';
import type { Policy } from '../policy/policy.js';
import { mayHaveRun } from '../remote/errors.js';
import { allowanceFor } from '../remote/silence.js';
import type { RemoteTier } from '../remote/tier.js';
import type { Background } from '../stack/background.js';
import type { Loss } from '../stack/in-flight.js';
import { PassingMap } from '../support/passing-map.js';
import { unref } from '../support/timers.js';
import type {
  LeaseAnswer,
  LeaseMode,
  LeaseShare,
  Outcome,
  Packed,
  ReadResult,
} from '../tier/operations.js';
import { LeaseWatchers } from './lease-watchers.js';

const RENEWALS_PER_TTL = 3;
/** How long the turn is open to all after a load that stored nothing. It outlasts a waiter's poll. */
const OPEN_FOR = 1000;
/** While fewer lookups than this miss, they are sent as plain reads, and only a miss asks again. */
const RARE_MISSES = 0.05;
/** About how many of the last lookups that share is taken over. */
const LOOKUPS_REMEMBERED = 64;

/** The right to store one key in the shared tier, until any process writes that key. */
export interface Lease {
  readonly share: LeaseShare;
  /** The answer that granted it, with the entry that it is beside. */
  readonly grant: LeaseAnswer;
  readonly policy: Policy;
  readonly takenAt: number;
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
  readonly tier: RemoteTier;
  readonly ttl: number;
  readonly watchers = new LeaseWatchers();
  readonly #tokenHead: string;
  readonly #held = new PassingMap<Lease, Lease>();
  readonly #background: Background;
  #issued = 0;
  /** How many of the tokens that were issued have had their answer. */
  #answered = 0;
  #missRate = 0;
  #lastWasHit = false;
  #renewals: NodeJS.Timeout | undefined;
  /** Set by `close`, and called when no answer is awaited. */
  #onIdle: (() => void) | undefined;

  constructor(tier: RemoteTier, processId: string, ttl: number, background: Background) {
    this.tier = tier;
    this.ttl = ttl;
    this.#tokenHead = processId;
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
    if (++this.#answered === this.#issued) this.#onIdle?.();
    if (outcome instanceof Error) {
      holder.leaseState = undefined;
      for (const beside of mayHaveRun(outcome) ? [false, true] : []) {
        this.#handBack({ key, token, guard: '', beside }, policy, 0);
      }
      return outcome;
    }
    const grant = outcome as LeaseAnswer;
    holder.leaseState = grant.lease;
    if (grant.guard === undefined) return grant.entry;
    const share = { key, token, guard: grant.guard, beside: grant.beside === true };
    const now = Date.now();
    const lease = { share, grant, policy, takenAt: now, renewAt: 0, keptUntil: now + this.ttl };
    holder.lease = lease;
    this.#held.set(lease, lease);
    if (this.#onIdle !== undefined) this.release(lease);
    else this.#renewals ??= unref(setInterval(() => this.#renew(), this.ttl / RENEWALS_PER_TTL));
    return grant.entry;
  }

  /** Stores the entry unless a write came first. Pass the outcome to `committed`. */
  commit(holder: LeaseHolder, lease: Lease, packed: Packed): Promise<Outcome> {
    const { key, guard, beside } = lease.share;
    if (!this.#held.delete(lease)) return Promise.resolve(false);
    const forced = lease.policy.forceRefresh;
    const replaces = beside || forced;
    const version =
      beside && this.#bytesProve(holder, lease, packed) ? lease.grant.version : undefined;
    return this.tier.execute({ type: 'commit', key, guard, replaces, forced, version, packed });
  }

  committed(lease: Lease, outcome: Outcome): void {
    const { key } = lease.share;
    const { version } = lease.grant;
    if (outcome instanceof Error) this.#handBack(lease.share, lease.policy, OPEN_FOR);
    else if (!outcome && version && expiryOf(lease) === Infinity && this.#mayBeLost(lease)) {
      // The entry would cost the next load its result too. A placeholder cannot be lost that way.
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
    this.#handBack(lease.share, lease.policy, inVain ? OPEN_FOR : 0);
    this.watchers.wake(lease.share.key);
  }

  /** Hands every lease back, and resolves once it has done so for those that were on their way. */
  close(): Promise<void> {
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
    const life = typeof ttl === 'number' ? ttl + graceOf(policy) + this.ttl : Infinity;
    return Math.max(loadLifeOf(policy), life < Infinity ? life : 0);
  }

  /** Whether, if the lease key has gone, an entry with the same bytes shows that nobody has written. */
  #bytesProve({ lost, missReason, policy }: LeaseHolder, lease: Lease, { bytes }: Packed): boolean {
    if (lost !== undefined) return false;
    // A later write would carry the tags' new tokens, or an expiry of its own.
    if (missReason === 'invalidated' && !policy.forceRefresh) return true;
    if (expiryOf(lease) === Infinity) return false;
    // An earlier release's `expire` leaves a stale entry as it is, and removes just the lease key.
    return Date.now() < expiryOf(lease) || this.#mayBeLost(lease, allowanceFor(bytes));
  }

  /** Whether anything but a write can have removed the lease key, now or within `delay` ms. */
  #mayBeLost({ keptUntil }: Lease, delay = 0): boolean {
    const arrival = Date.now() + delay + this.ttl / RENEWALS_PER_TTL;
    return arrival >= keptUntil || this.tier.driver.evictsByTtl?.() === true;
  }

  #handBack(share: LeaseShare, policy: Policy, openFor: number): void {
    // The other loads that share the lease may be dead. Those that live renew it.
    const life = share.beside ? this.ttl : loadLifeOf(policy);
    const release = { type: 'release', ...share, life, openFor } as const;
    this.#background.keepAlive(
      this.tier.catchUp.handBack(release, this.#lifeOf(policy, share.beside)),
    );
  }

  #renew(): void {
    if (this.#held.size === 0) this.#stopRenewing();
    const now = Date.now();
    for (const lease of this.#held.values())
      if (now >= lease.renewAt) void this.#extend(lease, now);
  }

  async #extend(lease: Lease, now: number): Promise<void> {
    const { share, policy } = lease;
    // A hung loader must not stall other processes, so its turn ends. For those of earlier releases
    // its lease key has to go too, unless there is nothing else to guard the load.
    const isOld = now - lease.takenAt >= policy.maxLoadAge;
    if (isOld && !share.beside) lease.renewAt = now + loadLifeOf(policy) / 2;
    else if (isOld && expiryOf(lease) < Infinity) lease.renewAt = Infinity;
    const [ttl, life] = [isOld ? 0 : this.ttl, this.#lifeOf(policy, share.beside)];
    const outcome = await this.tier.execute({ type: 'renew', ...share, ttl, life });
    if (outcome instanceof Error || Date.now() >= lease.keptUntil) return;
    lease.keptUntil = now + this.ttl;
  }

  #stopRenewing(): void {
    clearInterval(this.#renewals);
    this.#renewals = undefined;
  }
}

function expiryOf({ grant: { entry } }: Lease): number {
  return entry === undefined || entry instanceof Error ? Infinity : entry.expires;
}

/** How a lookup asks. Only a policy that reloads stored entries has to look for a lease beside one. */
export function lookupMode(policy: Policy): LeaseMode {
  const reloads = policy.refreshThreshold || graceOf(policy) || policy.tags || policy.validate;
  return reloads ? 'if-absent' : 'first';
}
