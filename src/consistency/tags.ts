import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { ResilientTier } from '../resilience/resilient-tier.js';
import { isTierFault } from '../resilience/round-trips.js';
import type { InFlightTable, Loss } from '../stack/in-flight.js';
import type { Stack, StackedTier } from '../stack/stack.js';
import { createEntry, type Entry, type TagStamp } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { type Cell, readForUpdate, swapIn, type Update, Updater } from './updater.js';

/** How often to ask again for a token that other processes keep invalidating as we ask. */
const MAX_STAMP_ATTEMPTS = 3;

type Table = LRUCache<string, string>;

/** Caches on one memory store share its entries, so they must share the tokens as well. */
const tablesByStore = new WeakMap<object, Table>();

/**
 * Each tag has a random token in the shared tier. An entry records the tokens that its tags had
 * before its value was read, and is valid while they match. Invalidating deletes the token, so a
 * lost token is a miss and never brings anything back.
 */
export class Tags {
  readonly #shared: ResilientTier | undefined;
  readonly #inFlight: InFlightTable;
  readonly #updater: Updater | undefined;
  /** The tokens as this process last saw them. Without a shared tier, the only record. */
  readonly #table: Table;

  /** `lastStore` is the cache's slowest store. */
  constructor(stack: Stack, inFlight: InFlightTable, lastStore: object, maxTags: number) {
    const { shared } = stack;
    this.#shared = shared;
    this.#inFlight = inFlight;
    this.#updater = shared && new Updater(tokenCell(shared), inFlight);
    // Bounded by size rather than by `max`, which would allocate every tier up front.
    this.#table =
      (shared ? undefined : tablesByStore.get(lastStore)) ??
      new LRUCache({ maxSize: maxTags, sizeCalculation: () => 1 });
    if (shared === undefined) tablesByStore.set(lastStore, this.#table);
  }

  /** Whether the stamps match the table. It never uses the network, and an unknown tag fails. */
  holdLocally(stamps: readonly TagStamp[]): boolean {
    for (const stamp of stamps) if (this.#table.get(stamp[0]) !== stamp[1]) return false;
    return true;
  }

  /** Whether the stamps of an entry from `tier` still hold. */
  hold(stamps: readonly TagStamp[], tier: StackedTier): boolean | Promise<boolean> {
    const shared = this.#shared;
    if (shared === undefined || tier.index < shared.index) return this.holdLocally(stamps);
    return all(stamps.map(async ([tag, token]) => (await this.#fetch(shared, tag)) === token));
  }

  /** The tags' current tokens, made where there are none, and kept for `life` ms at least. */
  stamp(tags: readonly string[], life: number): Promise<TagStamp[]> {
    return Promise.all(tags.map(async (tag) => [tag, await this.#tokenOf(tag, life)] as const));
  }

  /** Whether the stamps still hold. If so, their tokens are kept for `life` ms at least. */
  confirm(stamps: readonly TagStamp[], life: number): Promise<boolean> {
    return all(
      stamps.map(async ([tag, token]) => {
        let holds = false;
        const reached = await this.#update(tag, (current) => {
          holds = current?.value === token;
          return current && holds ? outliving(current, life) : undefined;
        });
        return reached ? holds : this.#table.get(tag) === token;
      }),
    );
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

  async #fetch(shared: ResilientTier, tag: string): Promise<string | undefined> {
    const guard = this.#inFlight.guardRead(TAG_PREFIX + tag);
    const record = await shared.read(guard.key);
    this.#inFlight.endRead(guard);
    if (isTierFault(record)) return undefined;
    const token = record instanceof Error ? undefined : tokenIn(record);
    // A reply that an invalidation overtook must not put the old token back.
    if (guard.lost === undefined) this.#table.set(tag, token);
    return token;
  }

  async #tokenOf(tag: string, life: number): Promise<string> {
    for (let attempt = 0; attempt < MAX_STAMP_ATTEMPTS; attempt++) {
      const guard = this.#inFlight.guardRead(TAG_PREFIX + tag);
      let token = '';
      const reached = await this.#update(tag, (current) => {
        token = tokenIn(current) ?? randomUUID();
        return outliving(current?.value === token ? current : createEntry(token, 0), life);
      });
      this.#inFlight.endRead(guard);
      if (guard.lost === 'outdated') break;
      if (guard.lost === 'suspect') continue;
      // A token made here alone serves the local tiers. In the shared tier it matches nothing.
      if (!reached) token = this.#table.get(tag) ?? randomUUID();
      this.#table.set(tag, token);
      return token;
    }
    // Invalidated since the call began: a token that nobody has makes the entry a miss.
    return randomUUID();
  }

  /** Resolves to false if there is no shared tier, or it cannot be reached. */
  async #update(tag: string, update: Update): Promise<boolean> {
    if (this.#updater === undefined || this.#shared?.failing) return false;
    return this.#updater.run(TAG_PREFIX + tag, update, true).then(
      () => true,
      () => false,
    );
  }
}

function tokenCell(tier: ResilientTier): Cell {
  return {
    read: (key) => readForUpdate(tier, key),
    check: (key, entry) => void tier.driver.pack(key, entry),
    async swap({ key, lost }, reading, next) {
      const packed = next && tier.driver.pack(key, next);
      if (tier.driver.atomic) return swapIn(tier, key, reading, packed, true);
      if (lost !== undefined || packed === undefined) return false;
      const outcome = await tier.offer({ type: 'set', key, packed, quiet: true }, false);
      if (outcome instanceof Error) throw outcome;
      return true;
    },
  };
}

function tokenIn(record: Entry | undefined): string | undefined {
  return typeof record?.value === 'string' ? record.value : undefined;
}

/** The record with a later expiry if it needs one: twice as late, so that few writes need one. */
function outliving(record: Entry, life: number): Entry | undefined {
  const now = Date.now();
  return record.expires >= now + life ? undefined : createEntry(record.value, now + 2 * life);
}

async function all(checks: Promise<boolean>[]): Promise<boolean> {
  return (await Promise.all(checks)).every(Boolean);
}
