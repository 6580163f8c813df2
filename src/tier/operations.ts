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
 * A lease has two parts. The guard proves that the key has not been written: all loads of the key
 * share it, and any write removes it. The turn says whose go it is, and lapses unless it is renewed.
 *
 * - `first`: a cheaper `if-absent` for a first look. It may answer `busy` at any sign of another
 *   load, without asking the holder to tell of its end, and need not notice a turn that is open.
 * - `if-absent`: as `if-free`, but only if no entry is stored.
 * - `if-free`: take both if the turn is free, and the guard alone if the turn is open to all.
 * - `share`: the same, but take the guard even if another load has the turn.
 * - `steal`: take both, and end every other lease.
 */
export type LeaseMode = 'first' | 'if-absent' | 'if-free' | 'share' | 'steal';

/** For tiers that have `leases`. A token is short ASCII text that names one load. */
export type LeaseOperation =
  /** Reads the key and may take a lease, whose turn lasts `ttl` ms. Answers with a `LeaseAnswer`. */
  | {
      readonly type: 'acquire';
      readonly key: string;
      readonly token: string;
      readonly ttl: number;
      /** How long the guard of an absent key is kept, in ms. */
      readonly guardTtl: number;
      readonly mode: LeaseMode;
    }
  /** Makes the turn last `ttl` ms more if it is still the token's. Answers whether it was. */
  | { readonly type: 'renew'; readonly key: string; readonly token: string; readonly ttl: number }
  /**
   * A set, if the guard is still there or the turn was never lost. Answers whether it stored, or
   * `filled` if it did so unpublished, because it `replaces` nothing and nobody else came for the key.
   */
  | {
      readonly type: 'commit';
      readonly key: string;
      readonly token: string;
      readonly guard: string;
      readonly hasTurn: boolean;
      readonly replaces: boolean;
      readonly packed: Packed;
    }
  /** Ends the lease, opens the turn to all for `openFor` ms, and tells those who wait for it. */
  | {
      readonly type: 'release';
      readonly key: string;
      readonly token: string;
      /** '' if it is not known whether the lease was taken. */
      readonly guard: string;
      readonly openFor: number;
    };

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
  /** Names the load whose turn it is, if the lease is `busy`. */
  readonly holder?: string | undefined;
}

/** An operation's answer (`true` where none is stated above), or why that one operation failed. */
export type Outcome = boolean | 'filled' | Snapshot | UpdateAnswer | LeaseAnswer | Error;
