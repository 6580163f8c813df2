import type { OriginObserver } from '../origin/origin.js';
import type { Entry } from '../tier/entry.js';
import type { Notice } from '../tier/message.js';
import type { TierObserver, TierPosition } from '../tier/tier.js';

/**
 * Why a read missed.
 * - `absent`: no tier holds the key.
 * - `expired`: its time had run out.
 * - `invalidated`: one of its tags was invalidated.
 * - `invalid`: `validate` refused the value.
 * - `tier-down`: a tier that may hold it could not be read.
 */
export type MissReason = 'absent' | 'expired' | 'invalidated' | 'invalid' | 'tier-down';

/**
 * Why a loaded value was not stored.
 * - `undefined`: the loader returned `undefined`.
 * - `not-cacheable`: the options or a hook said not to store it.
 * - `skipped`: the loader called `skip()` or `setTtl(0)`.
 * - `superseded`: the key was written or deleted during the load.
 * - `tag-invalidated`: one of its tags was invalidated during the load.
 * - `unstorable`: it cannot be serialized, or is too large.
 * - `tier-failed`: a tier failed to take it.
 * - `timeout`: the load had timed out.
 * - `closed`: the cache had been disconnected.
 */
export type NotStoredReason =
  | 'undefined'
  | 'not-cacheable'
  | 'skipped'
  | 'superseded'
  | 'tag-invalidated'
  | 'unstorable'
  | 'tier-failed'
  | 'timeout'
  | 'closed';

export type LoadOutcome = 'success' | 'error' | 'timeout';

/** Hears what happens in a cache. None of these throws. */
export interface Observer extends TierObserver, OriginObserver {
  hit(key: string, entry: Entry, position: TierPosition, now: number): void;
  /** A call that had missed was answered with a stale value after all. */
  fellBack(key: string, entry: Entry, position: TierPosition): void;
  miss(key: string, reason: MissReason): void;
  notStored(key: string, reason: NotStoredReason, error?: unknown): void;
  coalesced(key: string): void;
  loaded(
    key: string,
    duration: number,
    outcome: LoadOutcome,
    background: boolean,
    error?: unknown,
  ): void;
  refreshed(key: string, value: unknown, error?: unknown): void;
  /** A failure that no caller is told of. */
  loadError(key: string, error: unknown): void;
  /** A function to call for each tier that takes the value, if anyone listens. */
  onStored(key: string, value: unknown): ((position: TierPosition) => void) | undefined;
  wrote(key: string, value: unknown, error?: unknown): void;
  busDown(error: Error): void;
  busUp(): void;
  /** Another process's write has been applied to the local tiers. */
  invalidated(notice: Notice): void;
  busError(error: Error): void;
}
