import { LRUCache } from 'lru-cache';
import { decide } from './decide.js';
import { createLedger, type Ledger } from './ledger.js';
import type { Request } from './request.js';
import { SteadyClock } from './steady-clock.js';
import type { RateLimitStatus } from './types.js';

/** New keys between two sweeps. A sweep drops up to twice as many, so it outruns any flood. */
const SWEEP_EVERY = 256;

/** Ledgers in memory, at most `maxKeys` of them. It has no timer: new keys clear out old ones. */
export class LedgerTable {
  evictions = 0;
  readonly #ledgers: LRUCache<string, Ledger>;
  readonly #clock = new SteadyClock();
  #added = 0;

  constructor(maxKeys: number) {
    // Given `max`, lru-cache would allocate room for every key at once.
    this.#ledgers = new LRUCache({
      maxSize: maxKeys,
      sizeCalculation: () => 1,
      dispose: (ledger, _id, reason) => {
        if (reason === 'evict' && ledger.until > Date.now() + this.#clock.offset) this.evictions++;
      },
    });
  }

  get size(): number {
    return this.#ledgers.size;
  }

  decide(request: Request): RateLimitStatus {
    const result = this.#decideAt(request, this.#clock.now());
    const { offset } = this.#clock;
    if (offset === 0) return result;
    // The caller compares these timestamps with `Date.now()`.
    const { resetAt, refillAt } = result;
    return {
      ...result,
      resetAt: resetAt - offset,
      ...(refillAt && { refillAt: refillAt - offset }),
    };
  }

  #decideAt(request: Request, now: number): RateLimitStatus {
    const known = this.#ledgers.get(request.id);
    if (known !== undefined) return decide(known, request, now);
    const ledger = createLedger();
    const result = decide(ledger, request, now);
    if (ledger.until > now) this.set(request.id, ledger, now);
    return result;
  }

  get(id: string): Ledger | undefined {
    return this.#ledgers.get(id);
  }

  set(id: string, ledger: Ledger, now: number): void {
    if (++this.#added % SWEEP_EVERY === 0) this.#sweep(now);
    this.#ledgers.set(id, ledger);
  }

  #sweep(now: number): void {
    const expired: string[] = [];
    let seen = 0;
    for (const id of this.#ledgers.rkeys()) {
      if (++seen > 2 * SWEEP_EVERY) break;
      if ((this.#ledgers.peek(id)?.until ?? 0) <= now) expired.push(id);
    }
    for (const id of expired) this.#ledgers.delete(id);
  }
}
