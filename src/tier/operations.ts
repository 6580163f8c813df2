import type { Entry } from './entry.js';

/** An entry made ready for one tier. */
export interface Packed {
  readonly entry: Entry;
  /** The stored form, in a tier that keeps text. */
  readonly text?: string;
  /** Its size in bytes, or 0 where the tier does not know. */
  readonly bytes: number;
}

/**
 * Every tier takes these. Where the tier has leases and a bus, each also removes the key's lease
 * and announces the key, in the same atomic step and whether or not the key was there. A `quiet`
 * one does neither.
 */
export type WriteOperation =
  | {
      readonly type: 'set';
      readonly key: string;
      readonly packed: Packed;
      readonly quiet?: boolean;
    }
  | { readonly type: 'delete'; readonly key: string; readonly quiet?: boolean };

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
      readonly quiet?: boolean;
    };

/** When to take a lease: if no entry is stored and it is free, if it is free, or in any case. */
export type LeaseMode = 'if-absent' | 'if-free' | 'steal';

/** For tiers that have `leases`. A token is short ASCII text. */
export type LeaseOperation =
  /** Reads the key and may take its lease for `ttl` ms. Answers with a `LeaseAnswer`. */
  | {
      readonly type: 'acquire';
      readonly key: string;
      readonly token: string;
      readonly ttl: number;
      readonly mode: LeaseMode;
    }
  /** Extends the lease if it still has `token`. Answers whether it had. */
  | { readonly type: 'renew'; readonly key: string; readonly token: string; readonly ttl: number }
  /** A set, if the lease still has `token`. Answers whether it had. */
  | {
      readonly type: 'commit';
      readonly key: string;
      readonly token: string;
      readonly packed: Packed;
    }
  /** Removes the lease if it still has `token`, and announces the key as `released`. */
  | { readonly type: 'release'; readonly key: string; readonly token: string };

export type Operation = WriteOperation | AtomicOperation | LeaseOperation;

/** A stored entry, nothing, or why the entry could not be read (`UNREADABLE_ENTRY`). */
export type ReadResult = Entry | undefined | Error;

export interface Snapshot {
  readonly entry: ReadResult;
  /** Differs whenever the stored bytes do. Undefined if there are none. */
  readonly version: string | undefined;
}

export interface LeaseAnswer {
  readonly entry: ReadResult;
  /** `none`: the mode was `if-absent` and something is stored, so no lease was asked for. */
  readonly lease: 'held' | 'busy' | 'none';
}

/** An operation's answer (`true` where none is stated above), or why that one operation failed. */
export type Outcome = boolean | Snapshot | LeaseAnswer | Error;
