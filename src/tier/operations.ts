import type { Entry, TagStamp } from './entry.js';

/** An entry made ready for one tier. */
export interface Packed {
  readonly entry: Entry;
  /** The stored form, in a tier that keeps text. */
  readonly text?: string;
  /** Its size in bytes, or 0 where the tier does not know. */
  readonly bytes: number;
}

/**
 * Every tier takes these. Where the tier has leases and a bus, each also ends the key's leases and
 * publishes the key, in the same atomic step and whether or not the key was there. One with
 * `skipPublish` does neither.
 */
export type WriteOperation =
  | {
      readonly type: 'set';
      readonly key: string;
      readonly packed: Packed;
      readonly skipPublish?: boolean;
    }
  | { readonly type: 'delete'; readonly key: string; readonly skipPublish?: boolean };

/** For tiers that are `atomic`. */
export type AtomicOperation =
  /** Answers with a `Snapshot`. */
  | { readonly type: 'inspect'; readonly key: string }
  /** A set (or without `packed`, a delete) if the key still has `version`. Answers whether it had. */
  | {
      readonly type: 'swap';
      readonly key: string;
      readonly version: string | undefined;
      readonly packed: Packed | undefined;
      readonly skipPublish?: boolean;
      /** The value stays the same, so a load that is to replace it may go on. */
      readonly keepsLeases?: boolean;
    };

/**
 * For tiers that have `updates`, which judge by their own clock whether the key has a live value.
 * `add` stores `packed` unless it has. `increment` adds `by` to it, or else stores `packed`. `take`
 * deletes the key. Answers with an `UpdateAnswer`.
 */
export interface UpdateOperation {
  readonly type: 'update';
  readonly key: string;
  readonly action: 'add' | 'increment' | 'take';
  readonly packed: Packed | undefined;
  readonly by: number;
  /** Tokens live under other keys, so the caller says whether an entry with these stamps is valid. */
  readonly tags: { readonly stamps: readonly TagStamp[]; readonly valid: boolean } | undefined;
}

/**
 * A lease is one record, in the entry's own key while that is absent, and otherwise in a lease key
 * beside it. Any write removes it. Its guard names it, and all loads that find it share that. Its turn
 * says whose go it is, and lapses unless it is renewed.
 *
 * - `first`: a cheaper `if-absent`, which overlooks a lease beside an entry that has since gone.
 * - `if-absent`: as `if-free`, but only if no entry is stored.
 * - `if-free`: take the turn if it is free, and share the guard if the turn is open to all.
 * - `share`: the same, but share the guard even if another load has the turn.
 * - `steal`: take the turn under a new guard, which ends every other load's lease.
 */
export type LeaseMode = 'first' | 'if-absent' | 'if-free' | 'share' | 'steal';

/** One load's share in a lease. A token is short ASCII text, with no space, that names the load. */
export interface LeaseShare {
  readonly key: string;
  readonly token: string;
  /** '' if it is not known whether the lease was taken. */
  readonly guard: string;
  /** Whether the lease is in the lease key. */
  readonly beside: boolean;
}

/** For tiers that have `leases`. `life` is how long the lease is then kept, if a load has a share. */
export type LeaseOperation =
  /** Reads the key and may take a lease, whose turn lasts `ttl` ms. Answers with a `LeaseAnswer`. */
  | {
      readonly type: 'acquire';
      readonly key: string;
      readonly token: string;
      readonly ttl: number;
      /** How long a placeholder is kept, in ms. A lease key is kept for `ttl`. */
      readonly life: number;
      readonly mode: LeaseMode;
      /** It has been sent before, and its answer was lost. */
      readonly isRepeat?: boolean;
    }
  /** Makes the turn last `ttl` ms more if it is the token's. Answers whether the lease is there. */
  | (LeaseShare & { readonly type: 'renew'; readonly ttl: number; readonly life: number })
  /**
   * A set, if the lease is still there or the entry still has `version`. Answers whether it stored, or
   * `filled` if it did so unpublished, because it `replaces` nothing and nobody else came for the key.
   */
  | {
      readonly type: 'commit';
      readonly key: string;
      readonly guard: string;
      /** The load is forced, or its lease is beside an entry. */
      readonly replaces: boolean;
      /** It outdates what is stored, so if it is refused it deletes the entry. */
      readonly forced: boolean;
      readonly version: string | undefined;
      readonly packed: Packed;
    }
  | LeaseRelease;

/** Gives up the share, opens the turn to all for `openFor` ms, and tells those who wait for it. */
export interface LeaseRelease extends LeaseShare {
  readonly type: 'release';
  readonly openFor: number;
  readonly life: number;
}

export type ConditionalOperation = AtomicOperation | UpdateOperation | LeaseOperation;
export type Operation = WriteOperation | ConditionalOperation;

/** A stored entry, nothing, or why the entry could not be read (`UNREADABLE_ENTRY`). */
export type ReadResult = Entry | undefined | Error;

export interface Snapshot {
  readonly entry: ReadResult;
  /** Differs whenever the stored bytes do. Undefined if there are none. */
  readonly version: string | undefined;
}

export interface UpdateAnswer {
  /** `undecided`: the tier could not judge the stored entry, and has changed nothing. */
  readonly met: 'live' | 'absent' | 'undecided';
  /** The stored entry as it was, unless the update met none. */
  readonly entry: ReadResult;
}

export interface LeaseAnswer {
  readonly entry: ReadResult;
  /**
   * `held`: the guard and the turn. `shared`: the guard alone. `busy`: neither, and the holder will
   * tell of its end. `none`: the mode was `if-absent` and something is stored.
   */
  readonly lease: 'held' | 'shared' | 'busy' | 'none';
  /** Names the guard, if one was taken. */
  readonly guard?: string | undefined;
  /** Whether that lease is in the lease key, and then the `Snapshot.version` of the entry. */
  readonly beside?: boolean | undefined;
  readonly version?: string | undefined;
  /** Names the load whose turn it is, if the lease is `busy`. */
  readonly holder?: string | undefined;
}

/** An operation's answer (`true` where none is stated above), or why that one operation failed. */
export type Outcome = boolean | 'filled' | Snapshot | UpdateAnswer | LeaseAnswer | Error;
