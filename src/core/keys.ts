import type { Backlog } from '../support/backlog.js';
import { PassingMap } from '../support/passing-map.js';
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
  readonly state: KeyState;
  /** True once it has read its tags' tokens and goes to the origin. */
  readonly loading: boolean;
  /** True if it is to replace the value, however fresh that is. */
  readonly forced: boolean;
  /** `byTag` says that one of its tags was invalidated, and not its key written. */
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
    if (state?.flight !== undefined) ground(state.flight, loss, false);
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
      if (flight.state.flight !== flight) continue;
      ground(flight, flight.loading ? 'outdated' : loss, true);
    }
  }

  /** Tells the flights that wait for another process's load that it may have ended. */
  wake(state: KeyState | undefined): void {
    if (state?.waking !== undefined) for (const wake of state.waking) wake();
  }

  wakeAll(): void {
    for (const state of this.all()) this.wake(state);
  }
}

/** It still answers those who have joined it, but takes no more callers. */
function ground(flight: SharedLoad, loss: Loss, byTag: boolean): void {
  flight.state.flight = undefined;
  flight.supersede(loss, byTag);
}
