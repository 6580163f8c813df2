import type { Bus } from './bus.js';
import type { Entry } from './entry.js';
import type { Operation, Outcome, Packed, ReadResult, WriteOperation } from './operations.js';
import type { KeyPattern, KeySelector } from './pattern.js';

/** What a cache gives each of its tiers. */
export interface TierContext {
  /** Names this cache in the messages that the tier publishes for it. */
  readonly processId: string;
  /** False if the cache neither sends nor wants invalidation messages. */
  readonly broadcast: boolean;
  /** How long the cache waits for a silent store, in ms. May be `Infinity`. */
  readonly timeout: number;
  /** The largest value that the cache stores or inflates, in bytes. */
  readonly maxValueBytes?: number | undefined;
  /** Reports a fault that belongs to no call, such as a dropped connection. */
  onError(error: unknown): void;
  /**
   * Reports that the user is disconnecting the store, and whether it is known to be `offline`.
   * Returns true if the tier is failing, and so must not wait for its replies.
   */
  onDisconnect?(offline: boolean): boolean;
  /** The user has closed the store, and with it this tier. */
  onClose?(): void;
  /** Reports an entry that the tier dropped by itself. */
  onDrop(key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

/**
 * Whether a key has been written since a sweep was asked for, and so must stay. Ask within the step
 * that deletes the key, and not in the earlier one that lists it: writes go on between steps.
 */
export type Spared = (key: string) => boolean;

/** How long the cache waits for one round trip. */
export interface Deadline {
  /** How many more ms it is sure to wait. 0 or less once it has given up. */
  left(): number;
  /** Makes that `ms` at least, unless it has given up. */
  extend(ms: number): void;
}

interface TierBase {
  /** `memory`, `redis`, `sqlite`, `memcached` or `keyv`. */
  readonly kind: string;
  /** The store's own TTL in ms, for writes that give none. */
  readonly defaultTtl: number | undefined;
  /** Lists the users' keys that match, a bounded batch per step. A batch may be empty. */
  keys?(pattern: KeyPattern): AsyncIterable<string[]>;
}

/** A tier that answers at once and cannot fail. */
export interface SyncTier extends TierBase {
  readonly sync: true;
  /** The entry, stale or not, unless `now` has reached `keptUntil`. Counts as a use. */
  get(key: string, now: number): Entry | undefined;
  /** Caps, copies and measures the entry. Undefined if it is too large here. Throws a ValueError. */
  pack(key: string, entry: Entry): Packed | undefined;
  /** Copies a value, in a tier that gives each caller its own. Throws if it cannot. */
  readonly copy?: ((value: unknown) => unknown) | undefined;
  put(key: string, packed: Packed): void;
  delete(key: string): void;
  clear(): void;
  /**
   * Hides the matching entries at once, then frees them in slices and passes each slice's live keys
   * to `removed`. Entries put after the call stay.
   */
  deleteMatching(pattern: KeyPattern, removed: (keys: string[]) => void): Promise<void>;
  keys(pattern: KeyPattern): AsyncIterable<string[]>;
  usage(): { entries: number; bytes: number };
  /** Stops reporting to this cache, and stops the sweeper if no other cache uses the store. */
  close(): void;
}

/**
 * A tier that answers later and may fail. It only talks to its store: batching, deadlines, the
 * breaker, the order of writes and repairs are the work of the `RemoteTier` in front of it.
 *
 * Each call, and each step of an iteration, is one round trip, and rejects if that failed.
 */
export interface AsyncTier extends TierBase {
  readonly sync: false;
  /** True if the data lives in this process, as in a Keyv on a Map. */
  readonly inProcess: boolean;
  /** True if `clear` removes nothing but this cache's data, so that a repair may use it. */
  readonly ownsData: boolean;
  /**
   * The most keys in one call of `apply`. With 1, each key gets a call of its own, and the calls
   * run side by side. A call may still hold several operations on one key.
   */
  readonly maxBatch: number;
  /** The same for `read`. Default: `maxBatch`. */
  readonly maxReadBatch?: number | undefined;
  /** Takes `AtomicOperation`s, which hold across processes. */
  readonly atomic: boolean;
  /** Takes `UpdateOperation`s. */
  readonly updates?: boolean | undefined;
  /** Takes `LeaseOperation`s. */
  readonly leases: boolean;
  /** True if a write can never land once the deadline that `apply` was given has passed. */
  readonly fenced: boolean;
  /** Where other processes' writes to this tier are announced. The tier publishes its own. */
  readonly bus?: Pick<Bus, 'subscribe'> | undefined;

  /**
   * For a store with several servers that fail apart: names the one that holds `key`. No call of
   * `read` or `apply` mixes nodes. It must be cheap, and may be '' until the layout is known.
   */
  nodeOf?(key: string): string;
  /** The names of all those servers, as far as they are known. */
  nodes?(): readonly string[];
  /** The part of the key space that holds `key`. Unlike its node, it is the same after a failover. */
  shardOf?(key: string): number;
  /** True if `progress` follows a reply byte by byte. */
  readonly showsBytes?: boolean | undefined;
  /** A number that changes whenever the node shows life. '' stands for all nodes. */
  progress?(node: string): number;
  /** True if the server, when it is full, evicts the keys that expire first, such as lease keys. */
  evictsByTtl?(): boolean;
  /** Tells other processes to drop their copies of `keys`, through `node` if that works. */
  announceKeys?(keys: readonly string[], node: string): Promise<void>;
  /** The cache keeps something for `key` that the tier has not taken. For a `bus` that tells only of keys that it holds. */
  missed?(key: string): void;
  /** Advice on how the server is set up, for `health()`. It asks no server. */
  warnings?(): readonly string[];

  /**
   * Serializes the entry, or takes the text from what a `faster` tier has just made of the same value.
   * Throws a ValueError, or an ArgumentError for a key that it cannot hold.
   */
  pack(key: string, entry: Entry, faster?: Packed): Packed;
  /** The entry as it was when it was packed, in a tier that can tell. */
  unpack?(packed: Packed): Entry | undefined;
  /**
   * One result per key. Never an entry past `keptUntil`. Keys may repeat. `isBatchCall` says that a
   * caller asked for several at once. With `isLookup` a miss is asked about again, so an entry that
   * cannot be read may pass for one.
   */
  read(keys: readonly string[], isBatchCall?: boolean, isLookup?: boolean): Promise<ReadResult[]>;
  /** True while no call can hang, so that none needs a deadline. */
  isDirect?(): boolean;
  /** A shorter `read` of one key, offered while the tier is direct. `then` gets a failure too. */
  readDirectly?<T>(
    key: string,
    now: number,
    then: (result: ReadResult) => T | Promise<T>,
  ): Promise<T> | undefined;
  /** The same for `apply` of one write. Returns false if it is not offered now. */
  writeDirectly?(write: WriteOperation, then: (outcome: Outcome) => void): boolean;
  /** One outcome per operation. Those on the same key take effect in order. */
  apply(
    operations: readonly Operation[],
    deadline?: Deadline,
    isBatchCall?: boolean,
  ): Promise<Outcome[]>;
  /**
   * Removes every entry, tag token and lease, but no rate limiter state, then announces it. Nothing
   * happens until the first step. A tier that takes several steps leaves the keys that are `spared`.
   */
  clear(spared?: Spared): AsyncIterable<unknown>;
  /** Throws `TIER_UNSUPPORTED` if the tier would refuse to `clear`. */
  checkClear?(): void;
  /** Like `clear`, for the users' keys that match, which it yields. Present whenever `keys` is. */
  deleteMatching?(pattern: KeyPattern, spared?: Spared): AsyncIterable<string[]>;
  /** Resolves if `node`, or else the whole store, can be used now. Rejects with the cause at once. */
  ping(node?: string): Promise<void>;
  /** Lets go of connections that nobody else owns. It waits for no reply of a `failing` store. */
  close(failing?: boolean): Promise<void>;
}

export type Tier = SyncTier | AsyncTier;

/**
 * A tier's way to say that the user's store threw `cause`, where cache-manager would have rejected.
 * A blocking write rejects with that cause; after any other failure it resolves.
 */
export class StoreThrew extends Error {
  constructor(cause: unknown) {
    super('The store threw.', { cause });
  }
}

/** A tier's position in its cache, fastest first. */
export interface TierPosition {
  readonly index: number;
  /** `primary`, `secondary:0` and so on, as in cache-manager. */
  readonly label: string;
}

/** Hears what happens in the tiers. None of these throws. */
export interface TierObserver {
  tierError(position: TierPosition, error: Error, key?: string): void;
  tierDown(position: TierPosition, error: Error, node?: string): void;
  tierUp(position: TierPosition, node?: string): void;
  overflow(position: TierPosition, queue: 'writes' | 'repairs'): void;
  dropped(position: TierPosition, key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

export interface RemoteSettings {
  /** How long to wait for a silent store, in ms. */
  readonly timeout: number;
  readonly disconnectTimeout: number;
  readonly maxPendingWrites: number;
  readonly maxRepairs: number;
  readonly observer: TierObserver;
  /** Told when invalidations that a tier had missed have reached it. */
  onRepaired(
    position: TierPosition,
    keys: readonly string[],
    selectors: readonly KeySelector[],
  ): void;
}
