import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { isTierFault } from '../remote/errors.js';
import type { RemoteTier } from '../remote/tier.js';
import { ignore } from '../support/errors.js';
import { nextIteration } from '../support/timers.js';
import { createEntry, type Entry, keptUntil, type TagStamp } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import type { Keys, Loss, Watch } from './keys.js';
import type { StackedTier } from './stack.js';
import { type Reading, readForUpdate, swapIn, type Update, Updater } from './updater.js';

/** How often to ask again for a token that other processes keep invalidating as we ask. */
const MAX_STAMP_ATTEMPTS = 3;

/**
 * How long a token is kept, at least, for an entry that never expires. Nothing tells us when the last
 * such entry is deleted, so the token runs out unless reads of the shared tier keep renewing it.
 */
const LIFE_WITHOUT_TTL = 30 * 86_400_000;

/** How much longer than its entry a token may be kept, so that few writes have to extend it. */
const LIFE_TO_SPARE = 60_000;

/** How many tokens a large write asks for at a time. */
const STAMPS_AT_ONCE = 1000;
const RECENT_TAGS = 100_000;

/** Tokens that were found to be as an entry recorded them. */
export interface CheckedTokens {
  /** Keeps them for `life` ms at least. Never rejects. */
  extend(life: number): Promise<unknown>;
}

/** Caches on one memory store share its entries, so they must share the tokens as well. */
const tablesByStore = new WeakMap<object, TokenTable>();

/**
 * Each tag has a random token in the shared tier. An entry records the tokens that its tags had
 * before its value was read, and is valid while they match. Invalidating deletes the token, so a
 * lost token is a miss and never brings anything back.
 */
export class Tags {
  readonly #shared: RemoteTier | undefined;
  readonly #keys: Keys;
  readonly #updater: Updater | undefined;
  /** The tokens as this process last saw them. Without a shared tier, the only record. */
  readonly #table: TokenTable;

  /** `lastStore` is the cache's slowest store. */
  constructor(
    shared: RemoteTier | undefined,
    keys: Keys,
    lastStore: object,
    maxTags: number | undefined,
  ) {
    this.#shared = shared;
    this.#keys = keys;
    this.#updater = shared && new TokenUpdater(shared, keys);
    this.#table = (shared ? undefined : tablesByStore.get(lastStore)) ?? new TokenTable(maxTags);
    if (shared === undefined) tablesByStore.set(lastStore, this.#table);
  }

  /** Whether the stamps match the table. It never uses the network, and an unknown tag fails. */
  holdLocally(stamps: readonly TagStamp[]): boolean {
    for (const stamp of stamps) if (this.#table.get(stamp[0])?.[1] !== stamp[1]) return false;
    return true;
  }

  /** Whether the tags of an entry from `tier` are still valid. */
  hold(entry: Entry, tier: StackedTier): boolean | Promise<boolean> {
    const shared = this.#shared;
    const stamps = (entry.extras?.tags ?? []) as TagStamp[];
    if (shared === undefined || tier.index < shared.index) return this.holdLocally(stamps);
    const forever = keptUntil(entry) === Infinity;
    return all(
      stamps.map(async ([tag, token], at) => {
        const current = await this.#fetch(shared, tag, forever);
        if (current?.[1] !== token) return false;
        // An equal stamp, but the table's own: a copy of the entry in memory then keeps it there.
        if (!Object.isFrozen(stamps)) stamps[at] = current;
        return true;
      }),
    );
  }

  /** The tags' current tokens, made where there are none, and kept for `life` ms at least. */
  stamp(tags: readonly string[], life: number): Promise<TagStamp[]> {
    return Promise.all(tags.map((tag) => this.#stampOf(tag, life, this.#watch(tag))));
  }

  /** `stamp` for any number of tags, each with a life of its own. It adds them to `stamps`. */
  async stampAll(lives: Iterable<[string, number]>, stamps: Map<string, TagStamp>): Promise<void> {
    // All are watched from now on, since an invalidation that is called later must reach the write.
    const asked = Array.from(lives, ([tag, life]) => ({ tag, life, watch: this.#watch(tag) }));
    for (let from = 0; from < asked.length; from += STAMPS_AT_ONCE) {
      if (from > 0 && this.#shared !== undefined) await nextIteration();
      const slice = asked.slice(from, from + STAMPS_AT_ONCE);
      const made = slice.map(({ tag, life, watch }) => this.#stampOf(tag, life, watch));
      for (const stamp of await Promise.all(made)) stamps.set(stamp[0], stamp);
    }
  }

  /** Whether the stamps still hold. If so, their tokens are kept for `life` ms at least. */
  confirm(stamps: readonly TagStamp[], life: number): Promise<boolean> {
    return all(stamps.map(async (stamp) => (await this.#confirm(stamp, life)) !== false));
  }

  /** `confirm` in two steps, for an entry that may yet be refused. False if a stamp does not hold. */
  async check(stamps: readonly TagStamp[]): Promise<CheckedTokens | false> {
    const readings = await Promise.all(stamps.map((stamp) => this.#confirm(stamp, 0)));
    if (readings.includes(false)) return false;
    const extend = async (stamp: TagStamp, at: number, life: number): Promise<unknown> => {
      const [shared, reading] = [this.#shared, readings[at] || undefined];
      const next = reading?.entry && this.#outliving(reading.entry, life);
      if (!shared || !reading || !next) return undefined;
      // The reading spares a round trip, unless the token has changed since.
      const key = TAG_PREFIX + stamp[0];
      const swapped =
        shared.driver.atomic &&
        !shared.failureOf(key) &&
        (await swapIn(shared, key, reading, shared.driver.pack(key, next), 'unseen').catch(ignore));
      return swapped || this.#confirm(stamp, life);
    };
    return { extend: (life) => Promise.all(stamps.map((stamp, at) => extend(stamp, at, life))) };
  }

  /** Drops what this process knows of the tag, and supersedes the work that depends on it. */
  forget(tag: string, loss: Loss): void {
    this.#table.delete(tag);
    this.#keys.supersedeTag(tag, loss);
  }

  forgetAll(): void {
    this.#table.clear();
  }

  #watch(tag: string): Watch {
    return this.#keys.watch(TAG_PREFIX + tag);
  }

  async #fetch(shared: RemoteTier, tag: string, forever: boolean): Promise<TagStamp | undefined> {
    const watch = this.#watch(tag);
    const result = await shared.read(watch.state.key);
    this.#keys.unpin(watch.state);
    if (isTierFault(result)) return undefined;
    const record = result instanceof Error ? undefined : result;
    const token = tokenIn(record);
    // A reply that an invalidation overtook must not put the old token back.
    if (watch.lost !== undefined) return token === undefined ? undefined : [tag, token];
    if (record === undefined || token === undefined) return void this.#table.delete(tag);
    if (forever && this.#outliving(record, Infinity)) void this.confirm([[tag, token]], Infinity);
    return this.#table.set(tag, token);
  }

  /** False if the stamp does not hold. Otherwise what the shared tier had, if it was reached. */
  async #confirm([tag, token]: TagStamp, life: number): Promise<Reading | undefined | false> {
    let found: Reading | undefined | false;
    const reached = await this.#update(tag, (current, _live, reading) => {
      found = current?.value === token && reading;
      return current && found ? this.#outliving(current, life) : undefined;
    });
    if (reached) return found;
    return this.#table.get(tag)?.[1] === token ? undefined : false;
  }

  /** It ends the watch that it is given. */
  async #stampOf(tag: string, life: number, first: Watch): Promise<TagStamp> {
    for (let attempt = 0; attempt < MAX_STAMP_ATTEMPTS; attempt++) {
      const watch = attempt === 0 ? first : this.#watch(tag);
      let token = '';
      const reached = await this.#update(tag, (current) => {
        token = tokenIn(current) ?? randomUUID();
        return this.#outliving(current?.value === token ? current : createEntry(token, 0), life);
      });
      this.#keys.unpin(watch.state);
      if (watch.lost === 'outdated') break;
      if (watch.lost === 'suspect') continue;
      if (reached) return this.#table.set(tag, token);
      // A token made here alone serves the local tiers. In the shared tier it matches nothing.
      this.#shared?.driver.missed?.(TAG_PREFIX + tag);
      return this.#table.set(tag, this.#table.get(tag)?.[1] ?? randomUUID());
    }
    // Invalidated since the call began: a token that nobody has makes the entry a miss.
    return [tag, randomUUID()];
  }

  /** The record with a later expiry if it needs one. */
  #outliving(record: Entry, entryLife: number): Entry | undefined {
    const now = Date.now();
    // A Map frees nothing by itself, so an expiry would only cost its entries their hits.
    const isBounded = entryLife === Infinity && !this.#shared?.driver.inProcess;
    const life = isBounded ? LIFE_WITHOUT_TTL : entryLife;
    if (record.expires >= now + life) return undefined;
    // Without compare-and-swap each extension can undo an invalidation, so there they are kept rarer.
    const isRare = isBounded || !this.#shared?.driver.atomic;
    return createEntry(record.value, now + life + (isRare ? life : Math.min(life, LIFE_TO_SPARE)));
  }

  /** Resolves to false if there is no shared tier, or it cannot be reached. */
  async #update(tag: string, update: Update): Promise<boolean> {
    if (this.#updater === undefined || this.#shared?.failureOf(TAG_PREFIX + tag)) return false;
    return this.#updater.run(TAG_PREFIX + tag, { update, effect: 'unseen' }).then(
      () => true,
      () => false,
    );
  }
}

class TokenUpdater extends Updater {
  readonly #tier: RemoteTier;

  constructor(tier: RemoteTier, keys: Keys) {
    super(keys);
    this.#tier = tier;
  }

  protected read(key: string): Promise<Reading> {
    return readForUpdate(this.#tier, key);
  }

  protected check(key: string, entry: Entry): void {
    this.#tier.driver.pack(key, entry);
  }

  protected async swap({ state: { key }, lost }: Watch, reading: Reading, next: Entry | undefined) {
    const tier = this.#tier;
    const packed = next && tier.driver.pack(key, next);
    if (tier.driver.atomic) return swapIn(tier, key, reading, packed, 'unseen');
    if (lost !== undefined || packed === undefined) return false;
    const write = { type: 'set', key, packed, skipPublish: true } as const;
    const outcome = await new Promise((answer) => tier.write(write, false, answer));
    if (outcome instanceof Error) throw outcome;
    return true;
  }
}

/**
 * The tags' tokens as this process last saw them.
 *
 * It keeps the most recently used. Unless a limit is given, it also keeps any other for as long as an
 * entry in memory carries it: entries share the table's own stamp objects, which it then holds weakly.
 */
class TokenTable {
  readonly #recent: LRUCache<string, TagStamp>;
  readonly #older = new Map<string, WeakRef<TagStamp>>();
  #collected: FinalizationRegistry<string> | undefined;

  constructor(limit: number | undefined) {
    // Not every runtime has weak references.
    const keepsOlder = limit === undefined && typeof WeakRef === 'function';
    // Bounded by size rather than by `max`, which would allocate all its room up front.
    this.#recent = new LRUCache({
      maxSize: limit ?? RECENT_TAGS,
      sizeCalculation: () => 1,
      dispose: (stamp, _tag, reason) => {
        if (keepsOlder && reason === 'evict') this.#holdWeakly(stamp);
      },
    });
  }

  get(tag: string): TagStamp | undefined {
    return this.#recent.get(tag) ?? this.#older.get(tag)?.deref();
  }

  /** Returns the stamp for an entry to carry. */
  set(tag: string, token: string): TagStamp {
    const known = this.get(tag);
    const stamp: TagStamp = known?.[1] === token ? known : [tag, token];
    if (stamp !== known) this.#older.delete(tag);
    this.#recent.set(tag, stamp);
    return stamp;
  }

  delete(tag: string): void {
    this.#recent.delete(tag);
    this.#older.delete(tag);
  }

  clear(): void {
    this.#recent.clear();
    this.#older.clear();
  }

  #holdWeakly(stamp: TagStamp): void {
    const [tag] = stamp;
    if (this.#older.has(tag) && this.#older.get(tag)?.deref() === stamp) return;
    this.#older.set(tag, new WeakRef(stamp));
    this.#collected ??= new FinalizationRegistry((gone) => {
      if (this.#older.get(gone)?.deref() === undefined) this.#older.delete(gone);
    });
    this.#collected.register(stamp, tag);
  }
}

function tokenIn(record: Entry | undefined): string | undefined {
  return typeof record?.value === 'string' ? record.value : undefined;
}

async function all(checks: Promise<boolean>[]): Promise<boolean> {
  return (await Promise.all(checks)).every(Boolean);
}
