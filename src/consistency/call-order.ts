import type { RemoteTier } from '../remote/tier.js';
import { createDeferred } from '../support/deferred.js';
import { atEndOfTick } from '../support/timers.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import { SlicedWrite } from './sliced-write.js';

/** A set or a delete of `key`. `asked` is the key that its caller gave, if a hook made this one. */
export interface Write {
  readonly key: string;
  readonly asked?: string | undefined;
}

/** The place of a write that has work to do first, such as hooks or reading tags' tokens. */
export interface Ticket {
  /** Higher for a later call. */
  readonly number: number;
  readonly lines: Line[];
  /** The sweeps that have been called since. */
  readonly sweeps: KeySelector[];
}

/** What the calls on one key know of each other. It goes when the last of them ends. */
interface Line {
  readonly key: string;
  calls: number;
  /** The latest ticket that was sent, for the key itself and each that hooks turned it into. */
  sent: Map<string, number> | undefined;
  /** Resolves once the calls so far have been handed to the tiers. */
  unsent: Promise<unknown> | undefined;
  /** Resolves once the updates so far have ended. */
  updates: Promise<unknown> | undefined;
}

/**
 * Keeps the writes of a key in call order, by two rules.
 *
 * A set or a delete never waits for another: if a later one gets there first it is dropped, which
 * leaves the tiers as if it had come first. An atomic update depends on what came before it, so it
 * waits for earlier calls and later ones wait for it. Nothing waits for a call that is still in its
 * `before` hooks, so that a hook can use the key without deadlock.
 */
export class CallOrder {
  readonly #lines = new Map<string, Line>();
  readonly #waiting = new Set<Ticket>();
  /** Each resolves once all its slices have been sent. */
  readonly #sliced = new Map<SlicedWrite, Promise<unknown>>();
  readonly #calls = new Set<Promise<unknown>>();
  readonly #shared: RemoteTier | undefined;
  #tickets = 0;

  constructor(shared: RemoteTier | undefined) {
    this.#shared = shared;
  }

  /** Lets `settled` wait for a write that has not been handed to the tiers yet. */
  track<T>(call: Promise<T>): Promise<T> {
    const ended = (): boolean => this.#calls.delete(call);
    this.#calls.add(call);
    call.then(ended, ended);
    return call;
  }

  /** Resolves once the writes that are tracked now have ended. Undefined if there are none. */
  settled(): Promise<unknown> | undefined {
    if (this.#calls.size === 0) return undefined;
    // A call that has just left its hooks goes on to a second step, which is tracked anew.
    const steps = () => Promise.allSettled(this.#calls).then(endOfTick);
    return steps().then(steps);
  }

  /** Whether a write of `key` needs a ticket because it has to wait. */
  isUpdating(key: string): boolean {
    return this.#lines.size > 0 && this.#lines.get(key)?.updates !== undefined;
  }

  /** Resolves once no earlier call on `key` is left that could supersede a load begun then. */
  cleared(key: string): Promise<unknown> | undefined {
    const { unsent, updates } = this.#lines.get(key) ?? {};
    if (!unsent && !updates && this.#sliced.size === 0) return undefined;
    return Promise.all([unsent, updates, ...this.#sliced.values()]);
  }

  /** These are being sent now, by a call that needed no ticket. */
  overtake(writes: readonly Write[]): void {
    if (this.#lines.size === 0 && this.#sliced.size === 0) return;
    const ticket = ++this.#tickets;
    for (const write of writes) this.#take(ticket, write);
  }

  overtakeWithin(selector: KeySelector): void {
    for (const ticket of this.#waiting) ticket.sweeps.push(selector);
    for (const sliced of this.#sliced.keys()) sliced.noteSweep(selector);
  }

  /**
   * Holds one place for all the keys of a large write, none of which may be in an update. `send` is
   * told how to ask whether a key may still go, and resolves once it has sent the last.
   */
  async inSlices(send: (mayGo: (write: Write) => boolean) => Promise<void>): Promise<void> {
    const sliced = new SlicedWrite(++this.#tickets);
    const sent = createDeferred();
    this.#sliced.set(sliced, sent.promise);
    try {
      await send((write) => !sliced.isOvertaken(write.key) && this.#take(sliced.ticket, write));
    } finally {
      this.#sliced.delete(sliced);
      sent.resolve();
    }
  }

  /** Holds a place in line for `asked` until `work` has ended. */
  async withTicket<T>(asked: readonly Write[], work: (ticket: Ticket) => Promise<T>): Promise<T> {
    const lines = asked.map(({ key }) => this.#join(key));
    const ticket = { number: ++this.#tickets, lines, sweeps: [] };
    this.#waiting.add(ticket);
    try {
      return await work(ticket);
    } finally {
      this.#waiting.delete(ticket);
      for (const line of lines) this.#leave(line);
    }
  }

  /**
   * Calls `send` once `ready` has resolved and the earlier updates have ended. It is told how to ask
   * whether a write may still go, and whether the call has waited through a timeout already.
   */
  write<T>(
    ticket: Ticket,
    writes: readonly Write[],
    ready: T | Promise<T>,
    send: (ready: T, mayGo: (write: Write) => boolean, timedOut: boolean) => unknown,
  ): Promise<unknown> {
    const lines = writes.map(({ key }) => this.#join(key));
    for (const line of lines) ticket.lines.push(line);
    const earlier = Promise.all(lines.map((line) => line.updates));
    const mayGo = (write: Write): boolean =>
      !ticket.sweeps.some((selector) => covers(selector, write.key)) &&
      this.#take(ticket.number, write);
    return this.#sendLater(lines, earlier, ready, (value, late) => send(value, mayGo, late));
  }

  /** Calls `send` once `ready` has resolved and the earlier calls on `key` have been sent. */
  update(
    key: string,
    ready: Promise<unknown> | undefined,
    send: () => Promise<void>,
  ): Promise<unknown> {
    const line = this.#join(key);
    if (this.#sliced.size > 0) this.#extend(line, 'unsent', Promise.all(this.#sliced.values()));
    const sendUnlessLate = (_ready: unknown, timedOut: boolean): Promise<void> => {
      // A call that has waited behind one timeout does not wait for another.
      const failure = timedOut && this.#shared?.failureOf(key);
      return failure ? Promise.reject(failure) : send();
    };
    const ended =
      line.unsent || ready ? this.#sendLater([line], line.unsent, ready, sendUnlessLate) : send();
    this.#extend(line, 'updates', ended);
    this.#leave(line);
    return ended;
  }

  #sendLater<T>(
    lines: Line[],
    earlier: Promise<unknown> | undefined,
    ready: T | Promise<T>,
    send: (ready: T, timedOut: boolean) => unknown,
  ): Promise<unknown> {
    const timeouts = this.#shared?.nodes.timeouts;
    // Boxed, so that `sent` does not wait for the tiers to answer.
    const sent = Promise.all([ready, earlier]).then(([value]) => ({
      answer: send(value, timeouts !== this.#shared?.nodes.timeouts),
    }));
    for (const line of lines) this.#extend(line, 'unsent', sent);
    return sent.then(({ answer }) => answer);
  }

  /** Notes that the write is being sent, unless a later one of its key has been. */
  #take(ticket: number, { key, asked = key }: Write): boolean {
    for (const sliced of this.#sliced.keys()) sliced.noteWrite(key, ticket);
    if (this.#lines.size === 0) return true;
    const lines = [this.#lines.get(key), this.#lines.get(asked)].filter((line) => !!line);
    if (lines.some((line) => ticket < (line.sent?.get(key) ?? 0))) return false;
    for (const line of lines) line.sent = (line.sent ?? new Map()).set(key, ticket);
    return true;
  }

  #extend(line: Line, backlog: 'unsent' | 'updates', work: Promise<unknown>): void {
    line.calls++;
    const tail = Promise.allSettled([line[backlog], work]).then(() => {
      if (line[backlog] === tail) line[backlog] = undefined;
      this.#leave(line);
    });
    line[backlog] = tail;
  }

  #join(key: string): Line {
    let line = this.#lines.get(key);
    if (line === undefined) {
      line = { key, calls: 0, sent: undefined, unsent: undefined, updates: undefined };
      this.#lines.set(key, line);
    }
    line.calls++;
    return line;
  }

  #leave(line: Line): void {
    if (--line.calls === 0) this.#lines.delete(line.key);
  }
}

function endOfTick(): Promise<void> {
  return new Promise((resolve) => atEndOfTick(resolve));
}
