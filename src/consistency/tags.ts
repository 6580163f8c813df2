import { randomUUID } from 'node:crypto';
import { isTierFault } from '../remote/errors.js';
import type { RemoteTier } from '../remote/tier.js';
import type { InFlightTable, Loss } from '../stack/in-flight.js';
import type { Stack, StackedTier } from '../stack/stack.js';
import { ignore } from '../support/errors.js';
import { createEntry, type Entry, keptUntil, type TagStamp } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { TokenTable } from './token-table.js';
import { type Cell, type Reading, readForUpdate, swapIn, type Update, Updater } from './updater.js';

/** How often to ask again for a token that other processes keep invalidating as we ask. */
const MAX_STAMP_ATTEMPTS = 3;

/**
 * How long a token is kept, at least, for an entry that never expires. Nothing tells us when the last
 * such entry is deleted, so the token runs out unless reads of the shared tier keep renewing it.
 */
const LIFE_WITHOUT_TTL = 30 * 86_400_000;

/** How much longer than its entry a token may be kept, so that few writes have to extend it. */
const LIFE_TO_SPARE = 60_000;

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
  readonly #inFlight: InFlightTable;
  readonly #updater: Updater | undefined;
  /** The tokens as this process last saw them. Without a shared tier, the only record. */
  readonly #table: TokenTable;

  /** `lastStore` is the cache's slowest store. */
  constructor(
    stack: Stack,
    inFlight: InFlightTable,
    lastStore: object,
    maxTags: number | undefined,
  ) {
    const { shared } = stack;
    this.#shared = shared;
    this.#inFlight = inFlight;
    this.#updater = shared && new Updater(tokenCell(shared), inFlight);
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
    return Promise.all(tags.map((tag) => this.#stampOf(tag, life)));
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

  /** Drops what this process knows of the tags, and supersedes the work that relies on them. */
  forget(tags: readonly string[], loss: Loss): void {
    for (const tag of tags) {
      this.#table.delete(tag);
      this.#inFlight.supersedeReads(TAG_PREFIX + tag, loss);
    }
    this.#inFlight.supersedeTagged(new Set(tags), loss);
  }

  forgetAll(): void {
    this.#table.clear();
  }

  async #fetch(shared: RemoteTier, tag: string, forever: boolean): Promise<TagStamp | undefined> {
    const guard = this.#inFlight.guardRead(TAG_PREFIX + tag);
    const result = await shared.read(guard.key);
    this.#inFlight.endRead(guard);
    if (isTierFault(result)) return undefined;
    const record = result instanceof Error ? undefined : result;
    const token = tokenIn(record);
    // A reply that an invalidation overtook must not put the old token back.
    if (guard.lost !== undefined) return token === undefined ? undefined : [tag, token];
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

  async #stampOf(tag: string, life: number): Promise<TagStamp> {
    for (let attempt = 0; attempt < MAX_STAMP_ATTEMPTS; attempt++) {
      const guard = this.#inFlight.guardRead(TAG_PREFIX + tag);
      let token = '';
      const reached = await this.#update(tag, (current) => {
        token = tokenIn(current) ?? randomUUID();
        return this.#outliving(current?.value === token ? current : createEntry(token, 0), life);
      });
      this.#inFlight.endRead(guard);
      if (guard.lost === 'outdated') break;
      if (guard.lost === 'suspect') continue;
      // A token made here alone serves the local tiers. In the shared tier it matches nothing.
      if (!reached) token = this.#table.get(tag)?.[1] ?? randomUUID();
      return this.#table.set(tag, token);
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

function tokenCell(tier: RemoteTier): Cell {
  return {
    read: (key) => readForUpdate(tier, key),
    check: (key, entry) => void tier.driver.pack(key, entry),
    async swap({ key, lost }, reading, next) {
      const packed = next && tier.driver.pack(key, next);
      if (tier.driver.atomic) return swapIn(tier, key, reading, packed, 'unseen');
      if (lost !== undefined || packed === undefined) return false;
      const outcome = await new Promise((answer) =>
        tier.write({ type: 'set', key, packed, skipPublish: true }, false, answer),
      );
      if (outcome instanceof Error) throw outcome;
      return true;
    },
  };
}

function tokenIn(record: Entry | undefined): string | undefined {
  return typeof record?.value === 'string' ? record.value : undefined;
}

async function all(checks: Promise<boolean>[]): Promise<boolean> {
  return (await Promise.all(checks)).every(Boolean);
}
