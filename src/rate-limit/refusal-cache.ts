import { LRUCache } from 'lru-cache';
import type { Request } from './request.js';
import type { RateLimitResult } from './types.js';

const MAX_REFUSALS = 10_000;

interface Refusal {
  readonly request: Request;
  readonly result: RateLimitResult;
  readonly notedAt: number;
  /** When it may no longer be repeated. */
  readonly until: number;
}

/** A store's latest refusals, so that a client who keeps trying costs the store next to nothing. */
export class RefusalCache {
  readonly #ttl: number;
  readonly #known = new LRUCache<string, Refusal>({
    maxSize: MAX_REFUSALS,
    sizeCalculation: () => 1,
  });

  constructor(ttl: number) {
    this.#ttl = ttl;
  }

  /** The refusal of the same request, if it still stands. */
  recall(request: Request): RateLimitResult | undefined {
    if (this.#known.size === 0 || !repeatable(request)) return undefined;
    const refusal = this.#known.get(request.id);
    if (refusal === undefined || !alike(refusal.request, request)) return undefined;
    const now = Date.now();
    const { result, notedAt, until } = refusal;
    // A time before `notedAt` means that the clock was set back.
    if (now < until && now >= notedAt) {
      return { ...result, retryAfter: result.retryAfter - (now - notedAt) };
    }
    this.#known.delete(request.id);
    return undefined;
  }

  /**
   * The store decided at some time between `askedAt` and now. Counting from the first, the refusal
   * is never repeated too long; counting from the second, its `retryAfter` is never too short.
   */
  note(request: Request, result: RateLimitResult, askedAt: number): void {
    if (result.allowed) {
      this.forget(request.id);
    } else if (this.#ttl > 0 && repeatable(request)) {
      const notedAt = Date.now();
      const until = Math.min(askedAt, notedAt) + Math.min(this.#ttl, result.retryAfter);
      this.#known.set(request.id, { request, result, notedAt, until });
    }
  }

  forget(id: string): void {
    if (this.#known.size > 0) this.#known.delete(id);
  }
}

/** The store must hear of every user of an adaptive limiter, refused or not. */
function repeatable({ action, plan, priority }: Request): boolean {
  return action === 'consume' && (plan.adaptive === undefined || priority === 'background');
}

function alike(a: Request, b: Request): boolean {
  return (
    a.amount === b.amount &&
    a.detailed === b.detailed &&
    a.blockDuration === b.blockDuration &&
    a.plan.rules.every(({ limit, window, burst }, at) => {
      const other = b.plan.rules[at];
      return limit === other?.limit && window === other.window && burst === other.burst;
    })
  );
}
