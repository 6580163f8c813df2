import type { ResilientTier } from '../resilience/resilient-tier.js';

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
  #waiting: { key: string; token: string; until: number }[] = [];

  constructor(tier: ResilientTier, ttl: number) {
    this.#tier = tier;
    this.#ttl = ttl;
  }

  add(key: string, token: string, until = Date.now() + this.#ttl): void {
    if (this.#waiting.length >= MAX_ORPHANS) return;
    if (this.#waiting.push({ key, token, until }) > 1) return;
    setTimeout(() => this.#retry(), RETRY_INTERVAL).unref();
  }

  /** Hands a lease back now, and keeps trying if the tier fails. */
  release(key: string, token: string, until?: number): void {
    void this.#tier.ask({ type: 'release', key, token }).then((outcome) => {
      if (outcome instanceof Error) this.add(key, token, until);
    });
  }

  #retry(): void {
    const now = Date.now();
    for (const { key, token, until } of this.#waiting.splice(0)) {
      if (now < until) this.release(key, token, until);
    }
  }
}
