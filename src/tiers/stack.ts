import { reasonOf, show, TierError, ValueError } from '../support/errors.js';
import { abilitiesOf } from './abilities.js';
import { capped, createEntry, type Entry, type Extras } from './entry.js';
import { createKeyvTier } from './keyv/index.js';
import { Link } from './link.js';
import type { LinkSettings, Place } from './observer.js';
import type { Packed } from './operations.js';
import type { SyncTier, Tier, TierContext } from './tier.js';

export interface SyncSlot extends Place {
  readonly sync: true;
  readonly tier: SyncTier;
}

/** A tier in its place. */
export type Slot = SyncSlot | Link;

/** A TTL per tier, fastest first. */
export type TierTtls = readonly (number | undefined)[];

/** What a call says of how long copies last. Without a fixed `ttl`, each store's own applies. */
export interface Lifetimes {
  readonly ttl: unknown;
  readonly tierTtls: TierTtls | undefined;
}

/** A value on its way to the tiers, which may each keep it for a different time. */
export interface Draft {
  readonly value: unknown;
  /** Undefined leaves it to each store's own default. */
  readonly ttl: number | undefined;
  readonly tierTtls: TierTtls | undefined;
  /** How long the value is kept after it has turned stale. */
  readonly grace: number;
  readonly extras: Extras | undefined;
}

/** What each tier is to hold for a key. A tier without a `Packed` deletes it. */
export interface Change {
  readonly key: string;
  readonly packed: readonly (Packed | undefined)[];
}

export interface StackSettings extends LinkSettings {
  readonly origin: string;
  readonly broadcast: boolean;
  readonly maxValueBytes: number;
}

/** The ordered tiers of one cache, and the form that an entry takes in each. */
export class Stack {
  readonly slots: readonly Slot[];
  readonly links: readonly Link[];
  /** The tier that other processes share: the first with leases, or else the slowest that is async. */
  readonly shared: Link | undefined;
  /** The tiers that hold this process's own copies, which other processes' writes outdate. */
  readonly local: readonly Slot[];
  /** The first tier, while it can be read synchronously. */
  front: SyncSlot | undefined;
  /** The tiers that may be read now. */
  readable: readonly Slot[] = [];
  readonly #maxValueBytes: number;

  constructor(stores: readonly object[], settings: StackSettings) {
    this.#maxValueBytes = settings.maxValueBytes;
    this.slots = stores.map((store, index) => createSlot(store, index, settings));
    this.links = this.slots.filter((slot) => !slot.sync);
    this.shared = this.links.find((link) => link.tier.leases) ?? this.links.at(-1);
    this.local = this.slots.filter(
      (slot) => slot.sync || slot.tier.inProcess || slot.index < (this.shared?.index ?? 0),
    );
    this.useLocalTiers(true);
  }

  get slowest(): Slot {
    return this.slots.at(-1) as Slot;
  }

  useLocalTiers(use: boolean): void {
    this.readable = use ? this.slots : this.slots.filter((slot) => !this.local.includes(slot));
    const [first] = this.slots;
    this.front = use && first?.sync ? first : undefined;
  }

  /** The entry that `slot` is to hold for a new value. */
  entryFor(slot: Slot, draft: Draft, now: number): Entry {
    const own = lifetimeIn(slot, draft);
    const cap = draft.tierTtls?.[slot.index];
    // A shorter TTL in a faster tier caps that copy. It does not make the value turn stale sooner.
    const lifetime =
      cap === undefined
        ? own
        : Math.max(...this.slots.slice(slot.index).map((each) => lifetimeIn(each, draft)));
    const expires = now + lifetime;
    const until = own < lifetime ? now + own : expires + draft.grace;
    return createEntry(draft.value, expires, until, draft.extras);
  }

  /** The copy that `slot` is to hold of another tier's entry. It never outlives that entry (G2). */
  copyFor(slot: Slot, entry: Entry, { ttl, tierTtls }: Lifetimes): Entry {
    const leftToStore = typeof ttl !== 'number' || entry.expires === Infinity;
    const cap = tierTtls?.[slot.index] ?? (leftToStore && slot.tier.defaultTtl);
    return cap ? capped(entry, Date.now() + cap) : entry;
  }

  /** The longest that any tier keeps the draft, in ms. */
  longestLife(draft: Pick<Draft, 'ttl' | 'tierTtls' | 'grace'>): number {
    return Math.max(...this.slots.map((slot) => lifetimeIn(slot, draft))) + draft.grace;
  }

  /** Readies a value for every tier before any is written, so that a refusal leaves them agreeing. */
  prepare(key: string, draft: Draft): Change {
    const now = Date.now();
    return this.prepareEach(key, (slot) => this.entryFor(slot, draft, now));
  }

  prepareEach(key: string, entryFor: (slot: Slot) => Entry): Change {
    const packed = this.slots.map((slot) => this.#pack(slot, key, entryFor(slot)));
    if (packed.every((each) => each === undefined))
      throw tooLarge(key, 'maxEntryBytes or maxBytes');
    return { key, packed };
  }

  #pack(slot: Slot, key: string, entry: Entry): Packed | undefined {
    const packed = slot.tier.pack(key, entry);
    const bytes = (!slot.sync && packed?.bytes) || plainSize(entry.value, this.#maxValueBytes);
    if (bytes > this.#maxValueBytes) throw tooLarge(key, `maxValueBytes (${this.#maxValueBytes})`);
    return packed;
  }
}

function createSlot(store: object, index: number, settings: StackSettings): Slot {
  const { observer } = settings;
  const place = { index, label: index === 0 ? 'primary' : `secondary:${index - 1}` };
  const context: TierContext = {
    origin: settings.origin,
    broadcast: settings.broadcast,
    timeout: settings.timeout,
    onError(cause) {
      const message = `The tier ${place.label} reported an error: ${reasonOf(cause)}`;
      const error =
        cause instanceof TierError ? cause : new TierError('TIER_FAILED', message, { cause });
      observer.tierError(place, error);
    },
    onDisconnect: (offline) => !slot.sync && slot.rest(offline),
    onDrop: (key, entry, reason) => observer.dropped(place, key, entry, reason),
  };
  const tier: Tier =
    abilitiesOf(store)?.createTier(context) ??
    createKeyvTier(store as Parameters<typeof createKeyvTier>[0], context);
  const slot: Slot = tier.sync ? { sync: true, tier, ...place } : new Link(tier, place, settings);
  return slot;
}

function lifetimeIn(slot: Slot, draft: Pick<Draft, 'ttl' | 'tierTtls'>): number {
  return draft.tierTtls?.[slot.index] ?? draft.ttl ?? (slot.tier.defaultTtl || Infinity);
}

/** The size of a value that has one without being serialized, if it may be past `limit`. */
function plainSize(value: unknown, limit: number): number {
  // A character takes three bytes at most, so nearly all strings need no counting.
  if (typeof value === 'string') return value.length * 3 > limit ? Buffer.byteLength(value) : 0;
  return ArrayBuffer.isView(value) || value instanceof ArrayBuffer ? value.byteLength : 0;
}

function tooLarge(key: string, limit: string): ValueError {
  return new ValueError(
    'VALUE_TOO_LARGE',
    `The value of ${show(key)} is larger than ${limit}. Store less, or raise the limit.`,
  );
}
