import { AbortWatch } from '../support/abort-watch.js';
import { show } from '../support/errors.js';
import { startTimer } from '../support/timers.js';
import { RateLimitError } from './errors.js';
import type { Request } from './request.js';
import type { RateLimitResult } from './types.js';

/** The most waiters of one line that ask the store at once. */
const MAX_ROUND = 256;

interface QueueOwner {
  /** The most waiters that may be kept waiting for a permit. */
  readonly capacity: number;
  /** The longest time between two tries, for permits that come back unannounced. */
  readonly longestSleep: number;
  /** Never rejects. */
  ask(request: Request): RateLimitResult | Promise<RateLimitResult>;
  /** Hears how each wait ended, unless it was aborted. */
  onDecision(request: Request, result: RateLimitResult): void;
}

interface Waiter {
  request: Request;
  readonly line: Line;
  readonly deadline: number;
  readonly signal: AbortSignal | undefined;
  readonly resolve: (result: RateLimitResult) => void;
  readonly reject: (reason: unknown) => void;
  /** True once it has a place among the `capacity`. */
  parked: boolean;
}

/** One key's waiters, in order. */
interface Line {
  readonly waiters: Set<Waiter>;
  /** While the line sleeps: what refused its first waiter, and how to end the sleep. */
  sleep: { readonly refusal: Refusal; readonly wake: () => void } | undefined;
  /** True if permits may have come back since the last try began. */
  stirred: boolean;
}

interface Refusal {
  readonly result: RateLimitResult;
  readonly cost: number;
  readonly readyAt: number;
}

/**
 * Serves `acquire` calls in order. A waiter needs no timer of its own: each refusal says when the
 * line can move again, and whoever cannot wait until then is turned away at once.
 */
export class Queue {
  /** Waiters that are parked. */
  waiting = 0;
  readonly #owner: QueueOwner;
  readonly #lines = new Map<string, Line>();
  readonly #aborts = new AbortWatch<Waiter>((waiter, reason) => this.#abort(waiter, reason));

  constructor(owner: QueueOwner) {
    this.#owner = owner;
  }

  join(request: Request, maxWait: number, signal?: AbortSignal): Promise<RateLimitResult> {
    // Background work that is held back must not hold up the users behind it.
    const name = lineName(request.id, request.plan.adaptive && request.priority);
    const known = this.#lines.get(name);
    const line = known ?? { waiters: new Set(), sleep: undefined, stirred: false };
    return new Promise((resolve, reject) => {
      const deadline = Date.now() + maxWait;
      const waiter: Waiter = { request, line, deadline, signal, resolve, reject, parked: false };
      line.waiters.add(waiter);
      if (signal !== undefined) this.#aborts.add(signal, waiter);
      if (known === undefined) void this.#serve(name, line);
      else if (line.sleep !== undefined) this.#park(waiter, line.sleep.refusal);
    });
  }

  /** Has a key's waiters try again now. */
  stir(id: string): void {
    for (const priority of [undefined, 'user', 'background']) {
      const line = this.#lines.get(lineName(id, priority));
      if (line !== undefined) stir(line);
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
      line.stirred = false;
      const round = front(line.waiters, available);
      const results = await Promise.all(round.map((waiter) => this.#owner.ask(waiter.request)));
      available = results.at(-1)?.remaining ?? 0;
      const refusal = this.#conclude(round, results);
      if (refusal === undefined) continue;
      available = 0;
      const nextTry = line.stirred ? Date.now() : refusal.readyAt;
      let held = false;
      for (const waiter of line.waiters) {
        // With everyone before it turned away, a lower cost may fit now.
        if (!held && waiter.request.amount < refusal.cost) break;
        held = this.#park(waiter, refusal, nextTry) || held;
      }
      if (held && !line.stirred) await this.#sleep(line, refusal);
    }
    this.#lines.delete(name);
  }

  /** Lets the allowed ones go, and returns the refusal of the first who still waits. */
  #conclude(round: readonly Waiter[], results: readonly RateLimitResult[]): Refusal | undefined {
    let refusal: Refusal | undefined;
    round.forEach((waiter, at) => {
      const result = results[at] as RateLimitResult;
      const { request } = waiter;
      if (!waiter.line.waiters.has(waiter)) {
        // It was aborted while the store decided.
        if (result.allowed) void this.#owner.ask({ ...request, action: 'refund' });
      } else if (result.allowed) {
        this.#remove(waiter);
        waiter.resolve(result);
        this.#owner.onDecision(request, result);
      } else {
        waiter.request = { ...request, action: 'retry' };
        refusal ??= { result, cost: request.amount, readyAt: Date.now() + result.retryAfter };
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
      void this.#turnAway(waiter, refusal, late);
      return false;
    }
    if (!waiter.parked) this.waiting++;
    waiter.parked = true;
    return true;
  }

  async #turnAway({ request, reject }: Waiter, refusal: Refusal, late: boolean): Promise<void> {
    // A higher cost than the one that was refused may have longer to wait.
    const own =
      request.amount > refusal.cost
        ? await this.#owner.ask({ ...request, action: 'peek' })
        : undefined;
    const retryAfter = Math.max(1, refusal.readyAt - Date.now(), own?.retryAfter ?? 0);
    const { rule } = refusal.result;
    const problem = late
      ? 'would wait longer than maxWait'
      : `finds the queue full (maxQueue is ${this.#owner.capacity})`;
    const message = `A call held by the rule ${show(rule)} ${problem}. Retry in ${retryAfter} ms.`;
    const code = late ? 'RATE_LIMITED' : 'RATE_LIMIT_QUEUE_FULL';
    reject(new RateLimitError(code, message, retryAfter, rule));
    this.#owner.onDecision(request, { ...refusal.result, retryAfter });
  }

  #abort(waiter: Waiter, reason: unknown): void {
    const [first] = waiter.line.waiters;
    this.#remove(waiter);
    waiter.reject(reason);
    if (waiter === first) stir(waiter.line);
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

function stir(line: Line): void {
  line.stirred = true;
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
