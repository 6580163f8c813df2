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

/** A count of 0 for every reason. */
export function noneNotStored(): Record<NotStoredReason, number> {
  return {
    undefined: 0,
    'not-cacheable': 0,
    skipped: 0,
    superseded: 0,
    'tag-invalidated': 0,
    unstorable: 0,
    'tier-failed': 0,
    timeout: 0,
    closed: 0,
  };
}
