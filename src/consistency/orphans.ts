import type { ResilientTier } from '../resilience/resilient-tier.js';
import { unref } from '../support/timers.js';
import type { LeaseOperation } from '../tier/operations.js';

type Release = Extract<LeaseOperation, { type: 'release' }>;

/** The pause between tries. It grows once nobody can be waiting for the lease's turn. */
const SHORTEST_PAUSE = 100;
const LONGEST_PAUSE = 60_000;
/** How long the network may go on delivering what was sent on a connection that is closed. */
const LATEST_ARRIVAL = 120_000;
/** Past this, a lease is left to run out by itself. */
const MAX_ORPHANS = 10_000;

/**
 * Hands leases back. One that the tier failed to take back is an orphan: no load holds it any more,
 * and it is offered again until the tier answers, so that nobody waits for it and nothing is left.
 */
export class Orphans {
  readonly #tier: ResilientTier;
  readonly #ttl: number;
  readonly #waiting = new Map<NodeJS.Timeout, Release>();
  #closed = false;

  constructor(tier: ResilientTier, ttl: number) {
    this.#tier = tier;
    this.#ttl = ttl;
  }

  /** Resolves after the first try. The lease runs out by itself after `life` ms. */
  async handBack(release: Release, life: number, since = Date.now()): Promise<void> {
    const outcome = await this.#tier.execute(release);
    const age = Date.now() - since;
    // A request that had no answer may still be on its way, and leave a placeholder when it lands.
    const isUnanswered = release.guard === '' && !release.beside;
    const mayComeYet = outcome === false && isUnanswered && age < LATEST_ARRIVAL;
    if (!(outcome instanceof Error || mayComeYet) || age > life) return;
    if (this.#closed || this.#waiting.size >= MAX_ORPHANS) return;
    const retry = (): void => {
      this.#waiting.delete(timer);
      // By now the failure says nothing about the next load, so the turn is not opened to all.
      void this.handBack({ ...release, openFor: 0 }, life, since);
    };
    const pause = Math.min(Math.max(SHORTEST_PAUSE, age - this.#ttl), LONGEST_PAUSE);
    const timer = unref(setTimeout(retry, mayComeYet ? LATEST_ARRIVAL - age : pause));
    this.#waiting.set(timer, release);
  }

  /** Gives each orphan its last try. */
  close(): void {
    this.#closed = true;
    for (const [timer, release] of this.#waiting) {
      clearTimeout(timer);
      void this.#tier.execute(release);
    }
    this.#waiting.clear();
  }
}
