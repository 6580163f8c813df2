import type { Tier, TierContext } from './tier.js';

/** A registered symbol, so that a store from the ESM build works in a cache from the CJS build. */
export const ABILITIES = Symbol.for('tierkeep.abilities.v1');

/** What our own stores can do beyond Keyv's methods. They carry it under `ABILITIES`. */
export interface Abilities {
  /** Makes the tier through which one cache uses the store. */
  createTier(context: TierContext): Tier;
  readonly scripts?: ScriptHost;
  readonly records?: RecordHost;
}

/** Runs Lua on Redis. Calls reject at once while it is known to be down, but have no deadline. */
export interface ScriptHost {
  /** The Redis key for `key`, in the store's namespace. */
  fullKey(key: string): string;
  /** Connects if `slotOf` and `nodeOf` cannot be right yet, and gives what to wait for. */
  discover?(): Promise<unknown> | undefined;
  /** The cluster slot of a Redis key. Always 0 on a server that is known to have no shards. */
  slotOf(fullKey: string): number;
  /** Names the server that holds a Redis key, as `AsyncTier.nodeOf` does. */
  nodeOf?(fullKey: string): string;
  /** See `AsyncTier.progress`. */
  progress?(node: string): number;
  /** Whether a script failed because its keys' slot is moving. One with a single key would work. */
  isSlotMoving?(error: unknown): boolean;
  /** Runs `source` by its hash, and loads it where it is missing. All keys must share a slot. */
  evaluate(source: string, fullKeys: readonly string[], args: readonly string[]): Promise<unknown>;
}

/** Expiring text records that `clear()` leaves alone, in a store that has transactions. */
export interface RecordHost {
  /** Runs `work` with every other process locked out. If it throws, nothing is written. */
  transact<T>(work: (records: Records) => T): Promise<T>;
}

export interface Records {
  get(key: string, now: number): string | undefined;
  set(key: string, text: string, until: number): void;
  delete(key: string): void;
}

export function abilitiesOf(store: object): Abilities | undefined {
  return (store as { [ABILITIES]?: Abilities })[ABILITIES];
}
