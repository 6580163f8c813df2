import type { ResilientTier } from '../resilience/resilient-tier.js';
import { TierError } from '../support/errors.js';
import { unref } from '../support/timers.js';
import type { LeaseOperation } from '../tier/operations.js';

type Release = Extract<LeaseOperation, { type: 'release' }>;

const RETRY_INTERVAL = 100;
/** Past this, a lease is left to run out by itself. */
const MAX_ORPHANS = 10_000;

/**
 * Leases that may be ours although no load holds them, because the tier failed as they were taken or
 * ended. They are handed back as soon as it answers, so that nobody waits for them to run out.
 */
export class Orphans {
  readonly #tier: ResilientTier;
  readonly #ttl: number;
  #waiting: { release: Release; until: number }[] = [];

  constructor(tier: ResilientTier, ttl: number) {
    this.#tier = tier;
    this.#ttl = ttl;
  }

  add(release: Release, until = Date.now() + this.#ttl): void {
    if (this.#waiting.length >= MAX_ORPHANS) return;
    if (this.#waiting.push({ release, until }) > 1) return;
    unref(setTimeout(() => this.#retry(), RETRY_INTERVAL));
  }

  /** Hands a lease back now, and keeps trying if the tier fails. */
  async send(release: Release, until?: number): Promise<void> {
    const outcome = await this.#tier.execute(release);
    const isClosed = outcome instanceof TierError && outcome.code === 'TIER_CLOSED';
    if (outcome instanceof Error && !isClosed) this.add(release, until);
  }

  #retry(): void {
    const now = Date.now();
    for (const { release, until } of this.#waiting.splice(0)) {
      if (now < until) void this.send(release, until);
    }
  }
}
