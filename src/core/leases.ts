import { graceOf, loadLifeOf } from '../policy/draft.js';
import type { Policy } from '../policy/policy.js';
import { mayHaveRun } from '../remote/errors.js';
import { allowanceFor } from '../remote/silence.js';
import type { RemoteTier } from '../remote/tier.js';
import { Backlog } from '../support/backlog.js';
import { startIdleInterval } from '../support/timers.js';
import type {
  LeaseAnswer,
  LeaseMode,
  LeaseShare,
  Outcome,
  Packed,
  ReadResult,
} from '../tier/operations.js';
import type { Keys, Loss } from './keys.js';
import type { Background } from './write.js';

const RENEWALS_PER_TTL = 3;
/** How long the turn is open to all after a load that stored nothing. It outlasts a waiter's poll. */
const OPEN_FOR = 1000;
/** While fewer lookups than this miss, they are sent as plain reads, and only a miss asks again. */
const RARE_MISSES = 0.05;
/** About how many of the last lookups that share is taken over. */
const LOOKUPS_REMEMBERED = 64;

/** The right to store one key in the shared tier, until any process writes that key. */
export interface Lease extends LeaseShare {
  /** The answer that granted it, with the entry that it is beside. */
  readonly grant: LeaseAnswer;
  readonly policy: Policy;
  readonly takenAt: number;
  renewAt: number;
  /** Until when it cannot have run out by itself. */
  keptUntil: number;
  /** Its place among the leases that are held, or -1 once it has ended. */
  at: number;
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
  leaseAnswer: LeaseAnswer | undefined;
}

/** Takes, renews and ends leases in the shared tier. docs/architecture.md has their states and moves. */
export class Leases {
  readonly tier: RemoteTier;
  readonly ttl: number;
  readonly #keys: Keys;
  readonly #tokenHead: string;
  readonly #background: Background;
  readonly #held: Lease[] = [];
  /** The takes that have had no answer yet. */
  readonly #takes = new Backlog();
  #tokens = 0;
  #missRate = 0;
  #lastWasHit = false;
  #renewals: NodeJS.Timeout | undefined;

  constructor(
    tier: RemoteTier,
    keys: Keys,
    processId: string,
    ttl: number,
    background: Background,
  ) {
    this.tier = tier;
    this.ttl = ttl;
    this.#keys = keys;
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

  /** Reads the key and asks for its lease, which the holder is given. Resolves to the stored entry. */
  take(holder: LeaseHolder, mode: LeaseMode): Promise<ReadResult> {
    if (this.tier.closing) {
      holder.leaseAnswer = undefined;
      return this.tier.read(holder.key);
    }
    // No two tokens are alike, in any process.
    const token = this.#tokenHead + this.#tokens++;
    const life = this.#lifeOf(holder.policy, false);
    const period = this.#takes.begin();
    return new Promise((resolve) => {
      const take = { type: 'acquire', key: holder.key, token, ttl: this.ttl, life, mode } as const;
      this.tier.send(take, (outcome) => {
        resolve(this.#accept(holder, token, outcome as LeaseAnswer | Error));
        this.#takes.end(period);
      });
    });
  }

  /** Stores the entry unless a write came first. Resolves to false if one did. */
  commit(holder: LeaseHolder, lease: Lease, packed: Packed): Promise<Outcome> {
    const { key, guard, beside, grant } = lease;
    if (!this.#end(lease)) return Promise.resolve(false);
    const forced = lease.policy.forceRefresh;
    const replaces = beside || forced;
    const version = beside && this.#bytesProve(holder, lease, packed) ? grant.version : undefined;
    return new Promise((resolve) => {
      const commit = { type: 'commit', key, guard, replaces, forced, version, packed } as const;
      this.tier.send(commit, (outcome) => {
        resolve(outcome);
        this.#committed(lease, outcome);
      });
    });
  }

  /**
   * Does nothing if the lease has ended already. `inVain` says that a load ran and stored nothing.
   * The next may do the same, so others then load side by side rather than one after another.
   */
  release(lease: Lease, inVain = false): void {
    if (!this.#end(lease)) return;
    this.#handBack(lease, lease.policy, inVain ? OPEN_FOR : 0);
    this.#keys.wake(lease.key);
  }

  /** Hands every lease back, those that are on their way too, and waits for the tier to take them. */
  async close(): Promise<void> {
    for (const lease of [...this.#held]) this.release(lease);
    this.#stopRenewing();
    while (this.#takes.size > 0) await this.#takes.settled();
    await this.tier.outbox.writes.settled();
  }

  #accept(holder: LeaseHolder, token: string, grant: LeaseAnswer | Error): ReadResult {
    const { key, policy } = holder;
    if (grant instanceof Error) {
      holder.leaseAnswer = undefined;
      this.tier.driver.missed?.(key);
      for (const beside of mayHaveRun(grant) ? [false, true] : []) {
        this.#handBack({ key, token, guard: '', beside }, policy, 0);
      }
      return grant;
    }
    holder.leaseAnswer = grant;
    if (grant.guard === undefined) return grant.entry;
    const now = Date.now();
    holder.lease = {
      key,
      token,
      guard: grant.guard,
      beside: grant.beside === true,
      grant,
      policy,
      takenAt: now,
      renewAt: 0,
      keptUntil: now + this.ttl,
      at: this.#held.length,
    };
    this.#held.push(holder.lease);
    if (this.tier.closing) this.release(holder.lease);
    else this.#renewals ??= startIdleInterval(() => this.#renew(), this.ttl / RENEWALS_PER_TTL);
    return grant.entry;
  }

  #committed(lease: Lease, outcome: Outcome): void {
    const { key, grant } = lease;
    const { version } = grant;
    if (outcome instanceof Error) {
      this.tier.driver.missed?.(key);
      this.#handBack(lease, lease.policy, OPEN_FOR);
    } else if (!outcome && version && expiryOf(lease) === Infinity && this.#mayBeLost(lease)) {
      // The entry would cost the next load its result too. A placeholder cannot be lost that way.
      this.#background.track(this.tier.execute({ type: 'swap', key, version, packed: undefined }));
    }
    this.#keys.wake(key);
  }

  /** Takes the lease off the list, whose last one fills the gap. False if it had ended already. */
  #end(lease: Lease): boolean {
    if (lease.at < 0) return false;
    const last = this.#held.pop() as Lease;
    if (last !== lease) this.#held[lease.at] = last;
    last.at = lease.at;
    lease.at = -1;
    return true;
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

  #handBack({ key, token, guard, beside }: LeaseShare, policy: Policy, openFor: number): void {
    // The other loads that share the lease may be dead. Those that live renew it.
    const life = beside ? this.ttl : loadLifeOf(policy);
    const release = { type: 'release', key, token, guard, beside, life, openFor } as const;
    this.#background.keepAlive(this.tier.catchUp.handBack(release, this.#lifeOf(policy, beside)));
  }

  #renew(): void {
    if (this.#held.length === 0) this.#stopRenewing();
    const now = Date.now();
    for (const lease of this.#held) if (now >= lease.renewAt) void this.#extend(lease, now);
  }

  async #extend(lease: Lease, now: number): Promise<void> {
    const { key, token, guard, beside, policy } = lease;
    // A hung loader must not stall other processes, so its turn ends. For those of earlier releases
    // its lease key has to go too, unless there is nothing else to protect the load.
    const isOld = now - lease.takenAt >= policy.maxLoadAge;
    if (isOld && !beside) lease.renewAt = now + loadLifeOf(policy) / 2;
    else if (isOld && expiryOf(lease) < Infinity) lease.renewAt = Infinity;
    const [ttl, life] = [isOld ? 0 : this.ttl, this.#lifeOf(policy, beside)];
    const outcome = await this.tier.execute({
      type: 'renew',
      key,
      token,
      guard,
      beside,
      ttl,
      life,
    });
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
