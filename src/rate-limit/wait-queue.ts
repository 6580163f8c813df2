import { AbortWatch } from '../support/abort-watch.js';
import { show } from '../support/errors.js';
import { startTimer } from '../support/timers.js';
import { RateLimitError } from './errors.js';
import type { Request } from './request.js';
import { SteadyClock } from './steady-clock.js';
import type { RateLimitResult } from './types.js';

/** The most waiters for one key that ask the store at once. */
const MAX_ROUND = 256;

interface QueueOwner {
  /** The most waiters that may be kept waiting for a permit. */
  readonly capacity: number;
  /** The longest time between two tries, for permits that come back unannounced. */
  readonly longestSleep: number;
  /** Never rejects. */
  execute(request: Request): RateLimitResult | Promise<RateLimitResult>;
}

interface Waiter {
  request: Request;
  readonly line: Line;
  readonly deadline: number;
  readonly signal: AbortSignal | undefined;
  /** Hears how the wait ended, unless it was aborted. */
  readonly onDecision: (request: Request, result: RateLimitResult) => void;
  readonly resolve: (result: RateLimitResult) => void;
  readonly reject: (reason: unknown) => void;
  /** True once it has had to wait, and so counts towards `capacity`. */
  parked: boolean;
}

/** The waiters for one key, in order of arrival. */
interface Line {
  readonly waiters: Set<Waiter>;
  /** While the line sleeps: what refused its first waiter, and how to end the sleep. */
  sleep: { readonly refusal: Refusal; readonly wake: () => void } | undefined;
  /** True if permits may have come back since the last try began. */
  woken: boolean;
}

interface Refusal {
  readonly result: RateLimitResult;
  readonly cost: number;
  readonly readyAt: number;
}

/**
 * Serves `acquire` calls in order. A waiter needs no timer of its own: each refusal says when the
 * line can move again, and whoever cannot wait until then is refused at once.
 */
export class WaitQueue {
  /** Waiters that are parked. */
  waiting = 0;
  readonly #owner: QueueOwner;
  readonly #clock = new SteadyClock();
  readonly #lines = new Map<string, Line>();
  readonly #aborts = new AbortWatch<Waiter>((waiter, reason) => this.#abort(waiter, reason));

  constructor(owner: QueueOwner) {
    this.#owner = owner;
  }

  join(
    request: Request,
    maxWait: number,
    signal: AbortSignal | undefined,
    onDecision: Waiter['onDecision'],
  ): Promise<RateLimitResult> {
    // Background work that is held back must not hold up the users behind it.
    const name = lineName(request.id, request.plan.adaptive && request.priority);
    const known = this.#lines.get(name);
    const line = known ?? { waiters: new Set(), sleep: undefined, woken: false };
    return new Promise((resolve, reject) => {
      const deadline = this.#clock.now() + maxWait;
      const waiter: Waiter = {
        request,
        line,
        deadline,
        signal,
        onDecision,
        resolve,
        reject,
        parked: false,
      };
      line.waiters.add(waiter);
      if (signal !== undefined) this.#aborts.add(signal, waiter);
      if (known === undefined) void this.#serve(name, line);
      else if (line.sleep !== undefined) this.#park(waiter, line.sleep.refusal);
    });
  }

  /** Has a key's waiters try again now. */
  wake(id: string): void {
    for (const priority of [undefined, 'user', 'background']) {
      const line = this.#lines.get(lineName(id, priority));
      if (line !== undefined) wake(line);
    }
  }

  rejectAll(reason: () => Error): void {
    for (const line of this.#lines.values()) {
      for (const waiter of line.waiters) this.#abort(waiter, reason());
    }
  }

  async #serve(name: string, line: Line): Promise<void> {
    this.#lines.set(name, line);
    let available = 0;
    while (line.waiters.size > 0) {
      line.woken = false;
      const round = front(line.waiters, available);
      const results = await Promise.all(round.map((waiter) => this.#owner.execute(waiter.request)));
      available = results.at(-1)?.remaining ?? 0;
      const refusal = this.#settleRound(round, results);
      if (refusal === undefined) continue;
      available = 0;
      const nextTry = line.woken ? this.#clock.now() : refusal.readyAt;
      let held = false;
      for (const waiter of line.waiters) {
        // With everyone before it refused, a lower cost may fit now.
        if (!held && waiter.request.amount < refusal.cost) break;
        held = this.#park(waiter, refusal, nextTry) || held;
      }
      if (held && !line.woken) await this.#sleep(line, refusal);
    }
    this.#lines.delete(name);
  }

  /** Resolves the waiters that were allowed, and returns the first refusal among the rest. */
  #settleRound(round: readonly Waiter[], results: readonly RateLimitResult[]): Refusal | undefined {
    let refusal: Refusal | undefined;
    round.forEach((waiter, at) => {
      const result = results[at] as RateLimitResult;
      const { request } = waiter;
      if (!waiter.line.waiters.has(waiter)) {
        // It was aborted while the store decided.
        if (result.allowed) void this.#owner.execute({ ...request, action: 'refund' });
      } else if (result.allowed) {
        this.#remove(waiter);
        waiter.resolve(result);
        waiter.onDecision(request, result);
      } else {
        waiter.request = { ...request, action: 'retry' };
        refusal ??= {
          result,
          cost: request.amount,
          readyAt: this.#clock.now() + result.retryAfter,
        };
      }
    });
    return refusal;
  }

  #sleep(line: Line, refusal: Refusal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        line.sleep = undefined;
        resolve();
      };
      const timer = startTimer(wake, Math.min(refusal.result.retryAfter, this.#owner.longestSleep));
      line.sleep = { refusal, wake };
    });
  }

  /** Keeps the waiter for the line's next try, if it has the time and the queue has the room. */
  #park(waiter: Waiter, refusal: Refusal, nextTry = refusal.readyAt): boolean {
    const late = waiter.deadline < nextTry;
    if (late || (!waiter.parked && this.waiting >= this.#owner.capacity)) {
      this.#remove(waiter);
      void this.#refuse(waiter, refusal, late);
      return false;
    }
    if (!waiter.parked) this.waiting++;
    waiter.parked = true;
    return true;
  }

  async #refuse(
    { request, reject, onDecision }: Waiter,
    refusal: Refusal,
    late: boolean,
  ): Promise<void> {
    // A higher cost than the one that was refused may have longer to wait.
    const own =
      request.amount > refusal.cost
        ? await this.#owner.execute({ ...request, action: 'peek' })
        : undefined;
    const retryAfter = Math.max(1, refusal.readyAt - this.#clock.now(), own?.retryAfter ?? 0);
    const { rule } = refusal.result;
    const problem = late
      ? 'would wait longer than maxWait'
      : `finds the queue full (maxQueue is ${this.#owner.capacity})`;
    const outage = refusal.result.degraded
      ? " The limiter's store is down, so onStoreError has decided."
      : '';
    const message = `A call held by the rule ${show(rule)} ${problem}.${outage} Retry in ${retryAfter} ms.`;
    const code = late ? 'RATE_LIMITED' : 'RATE_LIMIT_QUEUE_FULL';
    reject(new RateLimitError(code, message, retryAfter, rule));
    onDecision(request, { ...refusal.result, retryAfter });
  }

  #abort(waiter: Waiter, reason: unknown): void {
    const [first] = waiter.line.waiters;
    this.#remove(waiter);
    waiter.reject(reason);
    if (waiter === first) wake(waiter.line);
  }

  #remove(waiter: Waiter): void {
    if (!waiter.line.waiters.delete(waiter)) return;
    if (waiter.parked) this.waiting--;
    if (waiter.signal !== undefined) this.#aborts.delete(waiter.signal, waiter);
  }
}

function lineName(id: string, priority = ''): string {
  return `${priority}:${id}`;
}

function wake(line: Line): void {
  line.woken = true;
  line.sleep?.wake();
}

/** The first waiter, and those after it who fit into the permits last seen to be available. */
function front(waiters: ReadonlySet<Waiter>, available: number): Waiter[] {
  const round: Waiter[] = [];
  let cost = 0;
  for (const waiter of waiters) {
    cost += waiter.request.amount;
    if (round.length > 0 && (cost > available || round.length >= MAX_ROUND)) break;
    round.push(waiter);
  }
  return round;
}
