import type { ResilientTier } from '../resilience/resilient-tier.js';
import { ignore, TierError } from '../support/errors.js';
import { PassingMap } from '../support/passing-map.js';
import type { LeaseAnswer, LeaseMode, Packed } from '../tier/operations.js';
import { Orphans } from './orphans.js';

/** Finds a lease that ran out, and stands in for a notice that was lost. */
const POLL_INTERVAL = 500;
const RENEWALS_PER_TTL = 3;

/** The right to store one key in the shared tier, until any process writes that key. */
export interface Lease {
  readonly key: string;
  readonly token: string;
  /** When renewals stop, so that a hung loader cannot stall other processes. */
  readonly giveUpAt: number;
}

/** Waits for a key's lease to end. */
export interface Watch {
  /** Resolves at the next notice or poll, or at once if a notice came since the last call. */
  next(): Promise<void>;
  stop(): void;
}

/** Takes, renews and ends leases in the shared tier (G5, G6), and wakes those who wait for one. */
export class Leases {
  readonly tier: ResilientTier;
  readonly ttl: number;
  readonly #processId: string;
  readonly #held = new PassingMap<Lease, Lease>();
  readonly #watchers = new Map<string, Set<() => void>>();
  readonly #orphans: Orphans;
  #issued = 0;
  #renewals: NodeJS.Timeout | undefined;

  constructor(tier: ResilientTier, processId: string, ttl: number) {
    this.tier = tier;
    this.ttl = ttl;
    this.#processId = processId;
    this.#orphans = new Orphans(tier, ttl);
  }

  /** A token for `acquire`. No two are alike, in any process. */
  nextToken(): string {
    return this.#processId + this.#issued++;
  }

  /** Pass the token on: to `keep` if the answer is `held`, and to `disown` if it is an error. */
  acquire(key: string, token: string, mode: LeaseMode): Promise<LeaseAnswer | Error> {
    const answer = this.tier.ask({ type: 'acquire', key, token, ttl: this.ttl, mode });
    return answer as Promise<LeaseAnswer | Error>;
  }

  /** The request may have been carried out although its answer was lost. */
  disown(key: string, token: string, error: Error): void {
    const neverSent = error instanceof TierError && error.code === 'TIER_UNAVAILABLE';
    if (!neverSent) this.#orphans.add(key, token);
  }

  /** Renews the lease for up to `maxAge` ms, until `commit` or `release`. */
  keep(key: string, token: string, maxAge: number): Lease {
    const lease = { key, token, giveUpAt: Date.now() + maxAge };
    this.#held.set(lease, lease);
    this.#renewals ??= setInterval(() => this.#renew(), this.ttl / RENEWALS_PER_TTL).unref();
    return lease;
  }

  /** Stores the entry unless a write came first. Resolves to an error if the tier did not say. */
  async commit(lease: Lease, packed: Packed): Promise<boolean | Error> {
    const { key, token } = lease;
    this.#held.delete(lease);
    const outcome = await this.tier.ask({ type: 'commit', key, token, packed });
    if (outcome instanceof Error) this.#orphans.add(key, token);
    this.wake(key);
    return outcome instanceof Error ? outcome : outcome === true;
  }

  /** Does nothing if the lease has ended already. */
  release(lease: Lease): void {
    const { key, token } = lease;
    if (!this.#held.delete(lease)) return;
    this.#orphans.release(key, token);
    this.wake(key);
  }

  watch(key: string): Watch {
    const watchers = this.#watchers.get(key) ?? new Set();
    let woken = true;
    let resume = ignore;
    const wake = (): void => {
      woken = true;
      resume();
    };
    this.#watchers.set(key, watchers.add(wake));
    return {
      next: async () => {
        if (!woken) {
          const poll = setTimeout(wake, POLL_INTERVAL);
          await new Promise<void>((resolve) => {
            resume = resolve;
          });
          clearTimeout(poll);
        }
        woken = false;
      },
      stop: () => {
        watchers.delete(wake);
        if (watchers.size === 0) this.#watchers.delete(key);
      },
    };
  }

  wake(key: string): void {
    if (this.#watchers.size === 0) return;
    for (const wake of this.#watchers.get(key) ?? []) wake();
  }

  wakeAll(): void {
    for (const key of this.#watchers.keys()) this.wake(key);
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
      const { key, token } = lease;
      if (now >= lease.giveUpAt) this.release(lease);
      else void this.tier.ask({ type: 'renew', key, token, ttl: this.ttl });
    }
  }

  #stopRenewing(): void {
    clearInterval(this.#renewals);
    this.#renewals = undefined;
  }
}
