import { Backlog, type Period } from '../support/backlog.js';
import { PassingMap } from '../support/passing-map.js';
import { atEndOfTick } from '../support/timers.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { covers, type KeySelector } from '../tier/pattern.js';

/**
 * Why a read or a load may no longer store its result. `outdated`: something newer has been written.
 * `suspect`: another process wrote, but its message may have been late, so a lease can still tell who
 * came first.
 */
export type Loss = 'outdated' | 'suspect';

/** A flight, as a write sees it. */
export interface SharedLoad {
  /** True once it has read its tags' tokens and goes to the origin. */
  readonly loading: boolean;
  /** True if it is to replace the value, however fresh that is. */
  readonly forced: boolean;
  /** Takes it out of the records. `byTag`: one of its tags was invalidated, and not its key written. */
  supersede(loss: Loss, byTag: boolean): void;
}

/** All that the calls on one key know of each other. It goes when the last of them ends. */
export class KeyState {
  /** How many calls hold the record. */
  pins = 0;
  /** Rises when this process hands a write of the key to the tiers. */
  version = 0;
  /** Rises when another process may have written it. */
  heard = 0;
  /** The load that callers may join. */
  flight: SharedLoad | undefined;
  /** Wakes the flights that wait for another process's load. */
  waking: Set<() => void> | undefined;
  /** For the key of a tag's token: the flights that depend on the tag. */
  dependents: Set<SharedLoad> | undefined;
  /** The call number of the last write that was handed over, and of those that hooks gave another key. */
  order = 0;
  renamed: Map<string, number> | undefined;
  /** The writes that have left their hooks and are not handed over yet. */
  unsent: Backlog | undefined;
  /** The atomic updates that have not ended, and those of them that wait for the next swap. */
  updates: Backlog | undefined;
  jobs: object[] | undefined;

  constructor(readonly key: string) {}
}

/** Tells a call whether its key has been written since it began. */
export class Watch {
  readonly #version: number;
  readonly #heard: number;

  constructor(readonly state: KeyState) {
    this.#version = state.version;
    this.#heard = state.heard;
  }

  get lost(): Loss | undefined {
    if (this.state.version !== this.#version) return 'outdated';
    return this.state.heard === this.#heard ? undefined : 'suspect';
  }
}

/**
 * One record for each key that has a call under way, and none for any other. It prevents this
 * interleaving: a read or load fetches the old value, a delete runs from start to end, and then the
 * old value is stored.
 */
export class Keys {
  /** Rises with any key's `version` or `heard`, for a read too short to be worth a record. */
  changes = 0;
  readonly #states = new PassingMap<string, KeyState>();

  get(key: string): KeyState | undefined {
    return this.#states.get(key);
  }

  all(): KeyState[] {
    return this.#states.values();
  }

  /** Pair every call with `unpin`. */
  pin(key: string): KeyState {
    let state = this.#states.get(key);
    if (state === undefined) {
      state = new KeyState(key);
      this.#states.set(key, state);
    }
    state.pins++;
    return state;
  }

  unpin(state: KeyState): void {
    if (--state.pins === 0) this.#states.delete(state.key);
  }

  /** Pins the key. Pass the result's `state` to `unpin`. */
  watch(key: string): Watch {
    return new Watch(this.pin(key));
  }

  /** Takes from the key's reads and its flight the right to store what they find. */
  supersede(key: string, loss: Loss): void {
    const state = this.#states.get(key);
    this.supersedeReads(state, loss);
    state?.flight?.supersede(loss, false);
  }

  supersedeReads(state: KeyState | undefined, loss: Loss): void {
    this.changes++;
    if (state !== undefined && loss === 'outdated') state.version++;
    else if (state !== undefined) state.heard++;
  }

  supersedeWithin(selector: KeySelector, loss: Loss): void {
    this.changes++;
    for (const { key } of this.all()) if (covers(selector, key)) this.supersede(key, loss);
  }

  /** Supersedes the reads of a tag's token, and the flights that depend on the tag. */
  supersedeTag(tag: string, loss: Loss): void {
    const state = this.#states.get(TAG_PREFIX + tag);
    this.supersedeReads(state, loss);
    for (const flight of state?.dependents ?? []) {
      // A tag's invalidation leaves leases in place, so a running load must give up its own.
      flight.supersede(flight.loading ? 'outdated' : loss, true);
    }
  }

  /** Tells the flights that wait for another process's load that it may have ended. */
  wake(key: string): void {
    const waking = this.#states.get(key)?.waking;
    if (waking !== undefined) for (const wake of waking) wake();
  }

  wakeAll(): void {
    for (const { key } of this.all()) this.wake(key);
  }
}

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
  /** The records that it has pinned, until it has left. */
  pinned: KeyState[] | undefined;
  /** Its parts in the backlogs of writes that are not handed over yet. */
  readonly unsent: [Backlog, Period][];
  large: LargeWrite | undefined;
}

/** Stands in for the records of a write that has more keys than are worth a record each. */
class LargeWrite {
  /** The keys that later calls have got to first. */
  readonly overtaken = new Set<string>();
  readonly unsent = new Backlog();
  #keys: readonly string[] | Set<string>;

  constructor(keys: readonly string[]) {
    this.#keys = keys;
  }

  has(key: string): boolean {
    // Only an atomic update asks, and most large writes meet none.
    if (!(this.#keys instanceof Set)) this.#keys = new Set(this.#keys);
    return this.#keys.has(key);
  }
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
  readonly #large = new Map<Place, LargeWrite>();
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
    const earlier = [this.#unsentBefore(key), this.#keys.get(key)?.updates?.settled()];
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
  enter(asked: readonly Write[]): Place {
    const pinned = asked.map(({ key }) => this.#keys.pin(key));
    const number = ++this.#numbers;
    this.#places++;
    return { number, sweeps: this.#lastSweep, pinned, unsent: [], large: undefined };
  }

  /** Later updates of these keys now wait for the place. Returns the earlier ones, which it waits for. */
  lineUp(place: Place, writes: readonly Write[]): Promise<unknown>[] {
    return writes.flatMap(({ key }) => {
      const state = this.#keys.pin(key);
      state.unsent ??= new Backlog();
      place.pinned?.push(state);
      place.unsent.push([state.unsent, state.unsent.begin()]);
      return state.updates?.settled() ?? [];
    });
  }

  /** The same for a large write. */
  lineUpLarge(place: Place, keys: readonly string[]): Promise<unknown>[] {
    const large = new LargeWrite(keys);
    place.large = large;
    place.unsent.push([large.unsent, large.unsent.begin()]);
    this.#large.set(place, large);
    const updated = this.#updates > 0 ? this.#keys.all() : [];
    return updated.flatMap(({ key, updates }) => (large.has(key) && updates?.settled()) || []);
  }

  /** Notes that the write is being sent, unless a later call has got to its key first. */
  mayGo({ number, sweeps, large }: Place, write: Write): boolean {
    for (let sweep = sweeps.next; sweep !== undefined; sweep = sweep.next) {
      if (covers(sweep.selector, write.key)) return false;
    }
    return !large?.overtaken.has(write.key) && this.#note(number, write);
  }

  /** A second call does nothing. */
  leave(place: Place): void {
    const { pinned, unsent } = place;
    if (pinned === undefined) return;
    place.pinned = undefined;
    this.#places--;
    this.#large.delete(place);
    for (const [backlog, period] of unsent) backlog.end(period);
    for (const state of pinned) this.#keys.unpin(state);
  }

  /** Calls `send` once `ready` has resolved and the earlier calls on `key` have been sent. */
  async update(
    key: string,
    ready: Promise<unknown> | undefined,
    send: () => Promise<void>,
  ): Promise<void> {
    const state = this.#keys.pin(key);
    const earlier = this.#unsentBefore(key);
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

  #unsentBefore(key: string): Promise<unknown> | undefined {
    let all: Promise<unknown> | undefined = this.#keys.get(key)?.unsent?.settled();
    for (const large of this.#large.values()) {
      if (large.has(key)) all = Promise.all([all, large.unsent.settled()]);
    }
    return all;
  }

  #note(number: number, { key, asked = key }: Write): boolean {
    const state = this.#keys.get(key);
    // A call that is still in its hooks knows only the key that it was given.
    const origin = asked === key ? undefined : this.#keys.get(asked);
    if (number < Math.max(state?.order ?? 0, origin?.renamed?.get(key) ?? 0)) return false;
    for (const [place, large] of this.#large) if (place.number < number) large.overtaken.add(key);
    if (state !== undefined) state.order = number;
    if (origin !== undefined) origin.renamed = (origin.renamed ?? new Map()).set(key, number);
    return true;
  }
}

function endOfTick(): Promise<void> {
  return new Promise((resolve) => atEndOfTick(resolve));
}
