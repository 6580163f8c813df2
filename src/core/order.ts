import { Backlog, type Period } from '../support/backlog.js';
import { atEndOfTick } from '../support/timers.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import type { KeyState, Keys } from './keys.js';

/** A set or a delete of `key`. `asked` is the key that its caller gave, if a hook made this one. */
export interface Write {
  readonly key: string;
  readonly asked?: string | undefined;
}

/** Leads to each sweep that is called later. What no place holds is left to the garbage collector. */
interface SweepLog {
  next: (SweepLog & { readonly selector: KeySelector }) | undefined;
}

/** The place in call order of a write that has work to do first: hooks, tags or many slices. */
export interface Place {
  /** Higher for a later call. */
  readonly number: number;
  readonly sweeps: SweepLog;
  /** The records of the keys that it was called with, until it has left. */
  asked: KeyState[] | undefined;
  /** The records of the keys that it will write, and its part in the `unsent` of each. */
  written: KeyState[];
  periods: Period[];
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
  /** The writes that could not be handed to the tiers in the tick of their call. */
  readonly calls = new Backlog();
  readonly #keys: Keys;
  #lastSweep: SweepLog = { next: undefined };
  #numbers = 0;
  #places = 0;
  #updates = 0;

  constructor(keys: Keys) {
    this.#keys = keys;
  }

  /** Resolves once the `calls` so far have ended. Undefined if there are none. */
  settled(): Promise<unknown> | undefined {
    // A call that has just left its hooks goes on to a second step, which is counted anew.
    const step = () => this.calls.settled()?.then(endOfTick);
    return step()?.then(step);
  }

  /** Whether a write of `key` has to wait. */
  isUpdating(key: string): boolean {
    return this.#updates > 0 && Boolean(this.#keys.get(key)?.updates?.size);
  }

  /** Resolves once no earlier call on `key` is left that could supersede a load begun then. */
  cleared(key: string): Promise<unknown> | undefined {
    const state = this.#keys.get(key);
    const earlier = [state?.unsent?.settled(), state?.updates?.settled()];
    return earlier.some(Boolean) ? Promise.all(earlier) : undefined;
  }

  /** These are being sent now, by a call that needed no place. */
  overtake(writes: readonly Write[]): void {
    if (this.#places === 0) return;
    const number = ++this.#numbers;
    for (const write of writes) this.#note(number, write);
  }

  overtakeWithin(selector: KeySelector): void {
    const sweep = { selector, next: undefined };
    this.#lastSweep.next = sweep;
    this.#lastSweep = sweep;
  }

  /** Pair every call with `leave`. */
  enter(writes: readonly Write[]): Place {
    const asked = writes.map(({ key }) => this.#keys.pin(key));
    this.#places++;
    return { number: ++this.#numbers, sweeps: this.#lastSweep, asked, written: [], periods: [] };
  }

  /** Later updates now wait for these writes. Returns the earlier ones, which the writes wait for. */
  lineUp(place: Place, writes: readonly Write[]): Promise<void>[] {
    const earlier: Promise<void>[] = [];
    place.written = writes.map(({ key }) => this.#keys.pin(key));
    place.periods = place.written.map((state) => {
      const updates = state.updates?.settled();
      if (updates !== undefined) earlier.push(updates);
      state.unsent ??= new Backlog();
      return state.unsent.begin();
    });
    return earlier;
  }

  /** Notes that the write is being sent, unless a later call has got to its key first. */
  mayGo({ number, sweeps }: Place, write: Write): boolean {
    for (let sweep = sweeps.next; sweep !== undefined; sweep = sweep.next) {
      if (covers(sweep.selector, write.key)) return false;
    }
    return this.#note(number, write);
  }

  /** A second call does nothing. */
  leave(place: Place): void {
    const { asked, written, periods } = place;
    if (asked === undefined) return;
    place.asked = undefined;
    this.#places--;
    for (const state of asked) this.#keys.unpin(state);
    for (const [at, state] of written.entries()) {
      state.unsent?.end(periods[at] as Period);
      this.#keys.unpin(state);
    }
  }

  /** Calls `send` once `ready` has resolved and the earlier calls on `key` have been sent. */
  async update(
    key: string,
    ready: Promise<unknown> | undefined,
    send: () => Promise<void>,
  ): Promise<void> {
    const state = this.#keys.pin(key);
    const earlier = state.unsent?.settled();
    state.updates ??= new Backlog();
    const period = state.updates.begin();
    this.#updates++;
    try {
      if (earlier === undefined && ready === undefined) return await send();
      state.unsent ??= new Backlog();
      // Boxed, so that later updates wait until it is sent, and not until the tiers have answered.
      const sent = Promise.all([ready, earlier]).then(() => ({ ended: send() }));
      await (await state.unsent.track(sent)).ended;
    } finally {
      this.#updates--;
      state.updates.end(period);
      this.#keys.unpin(state);
    }
  }

  #note(number: number, { key, asked = key }: Write): boolean {
    const state = this.#keys.get(key);
    // A call that is still in its hooks knows only the key that it was given.
    const origin = asked === key ? undefined : this.#keys.get(asked);
    if (number < Math.max(state?.order ?? 0, origin?.renamed?.get(key) ?? 0)) return false;
    if (state !== undefined) state.order = number;
    if (origin !== undefined) origin.renamed = (origin.renamed ?? new Map()).set(key, number);
    return true;
  }
}

function endOfTick(): Promise<void> {
  return new Promise((resolve) => atEndOfTick(resolve));
}
