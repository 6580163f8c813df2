import { type Draft, graceOf } from '../policy/draft.js';
import type { Policy } from '../policy/policy.js';
import { RemoteTier } from '../remote/tier.js';
import { createKeyvTier } from '../stores/keyv/index.js';
import { ignore, reasonOf, show, TierError, ValueError } from '../support/errors.js';
import { ABILITIES, type Abilities, abilitiesOf } from '../tier/abilities.js';
import { capped, createEntry, type Entry } from '../tier/entry.js';
import type { Packed } from '../tier/operations.js';
import type {
  AsyncTier,
  RemoteSettings,
  SyncTier,
  Tier,
  TierContext,
  TierPosition,
} from '../tier/tier.js';

export interface StackedSyncTier extends TierPosition {
  readonly sync: true;
  readonly driver: SyncTier;
}

/** A tier in its place. */
export type StackedTier = StackedSyncTier | RemoteTier;

/** What a call says of how long copies last. Without a fixed `ttl`, each store's own applies. */
export type Lifetimes = Pick<Policy, 'ttl' | 'tierTtls'>;

/** What each tier is to hold for a key. A tier without a `Packed` deletes it. */
export interface Change {
  readonly key: string;
  readonly packed: readonly (Packed | undefined)[];
}

const IN_NO_TIER: Change['packed'] = [];

/** The change that removes `key` from every tier. */
export function deletionOf(key: string): Change {
  return { key, packed: IN_NO_TIER };
}

export interface StackSettings extends RemoteSettings {
  readonly processId: string;
  readonly broadcast: boolean;
  readonly maxValueBytes: number;
}

/** The ordered tiers of one cache, and the form that an entry takes in each. */
export class Stack {
  readonly tiers: readonly StackedTier[];
  readonly slowest: StackedTier;
  readonly asyncTiers: readonly RemoteTier[];
  /** The tier that other processes share: the first with leases, or else the slowest that is async. */
  readonly shared: RemoteTier | undefined;
  /** The tiers that hold this process's own copies, which other processes' writes outdate. */
  readonly local: readonly StackedTier[];
  /** Gives a caller a value of its own, if a memory tier has `clone` set. */
  readonly copy: SyncTier['copy'];
  /** The first tier, while it can be read synchronously. */
  front: StackedSyncTier | undefined;
  /** The tiers that may be read now. */
  readable: readonly StackedTier[] = [];
  /** The timestamp after which the local tiers may have missed too much to be read. */
  #trustedUntil = Infinity;
  #firstRead: (() => void) | undefined;
  readonly #maxValueBytes: number;

  constructor(stores: readonly object[], settings: StackSettings) {
    this.#maxValueBytes = settings.maxValueBytes;
    this.tiers = stores.map((store, index) => stackTier(store, index, settings));
    this.slowest = this.tiers.at(-1) as StackedTier;
    this.asyncTiers = this.tiers.filter((tier) => !tier.sync);
    this.shared = this.asyncTiers.find((tier) => tier.driver.leases) ?? this.asyncTiers.at(-1);
    this.local = this.tiers.filter(
      (tier) => tier.sync || tier.driver.inProcess || tier.index < (this.shared?.index ?? 0),
    );
    this.copy = this.tiers.map((tier) => (tier.sync ? tier.driver.copy : undefined)).find(Boolean);
    this.trustLocalTiersUntil(Infinity);
  }

  /** Lets the local tiers be read until the timestamp `until`. */
  trustLocalTiersUntil(until: number): void {
    const trusted = until === Infinity || Date.now() < until;
    const [first] = this.tiers;
    this.#firstRead = undefined;
    this.#trustedUntil = trusted ? until : Infinity;
    this.readable = trusted ? this.tiers : this.tiers.filter((tier) => !this.local.includes(tier));
    this.front = trusted && first?.sync ? first : undefined;
  }

  /** Brings `front` and `readable` up to date. No timer can: it would be late after a freeze. */
  checkTrust(now: number): void {
    if (now < this.#trustedUntil) return;
    const firstRead = this.#firstRead;
    this.trustLocalTiersUntil(firstRead === undefined ? 0 : Infinity);
    firstRead?.();
  }

  /** Calls `listener` before the first read. It rides on `checkTrust`, so later reads pay nothing. */
  onFirstRead(listener: () => void): void {
    this.#firstRead = listener;
    this.#trustedUntil = -Infinity;
  }

  /** The entry that `tier` is to hold for a new value. */
  entryFor(tier: StackedTier, draft: Draft, now: number): Entry {
    const own = lifetimeIn(tier, draft);
    const cap = draft.tierTtls?.[tier.index];
    // A shorter TTL in a faster tier caps that copy. It does not make the value turn stale sooner.
    const lifetime =
      cap === undefined
        ? own
        : Math.max(...this.tiers.slice(tier.index).map((each) => lifetimeIn(each, draft)));
    const expires = now + lifetime;
    const until = own < lifetime ? now + own : expires + draft.grace;
    return createEntry(draft.value, expires, until, draft.extras);
  }

  /** The copy that `tier` is to hold of another tier's entry. It never outlives that entry. */
  copyFor(tier: StackedTier, entry: Entry, { ttl, tierTtls }: Lifetimes): Entry {
    const leftToStore = typeof ttl !== 'number' || entry.expires === Infinity;
    const cap = tierTtls?.[tier.index] ?? (leftToStore && tier.driver.defaultTtl);
    return cap ? capped(entry, Date.now() + cap) : entry;
  }

  /** The longest that any tier may come to keep an entry, which its tags' tokens must outlast. */
  longestLife(ttl: number | undefined, policy: Policy): number {
    const lifetimes = this.tiers.map((tier) =>
      lifetimeIn(tier, { ttl, tierTtls: policy.tierTtls }),
    );
    return Math.max(...lifetimes, policy.sliding ?? 0) + graceOf(policy);
  }

  /** Runs `work` on the shared tier, which stays open for it even after `disconnect()`. */
  whileOpen<T>(work: () => Promise<T>): Promise<T> {
    return this.shared?.whileOpen(work) ?? work();
  }

  /** How many requests have timed out. A call that sees this move has waited for a tier once. */
  timeouts(): number {
    return this.asyncTiers.reduce((sum, { nodes }) => sum + nodes.timeouts, 0);
  }

  /** Readies a value for every tier before any is written, so that a refusal leaves them agreeing. */
  prepare(key: string, draft: Draft): Change {
    const now = Date.now();
    return this.prepareEach(key, (tier) => this.entryFor(tier, draft, now));
  }

  prepareEach(key: string, entryFor: (tier: StackedTier) => Entry): Change {
    const { tiers } = this;
    const limit = this.#maxValueBytes;
    const packed = new Array<Packed | undefined>(tiers.length);
    let last: Packed | undefined;
    for (const tier of tiers) {
      const entry = entryFor(tier);
      const own = tier.sync ? tier.driver.pack(key, entry) : tier.driver.pack(key, entry, last);
      const bytes = (!tier.sync && own?.bytes) || plainSize(entry.value, limit);
      if (bytes > limit) throw tooLarge(key, `maxValueBytes (${limit})`);
      packed[tier.index] = own;
      last = own ?? last;
    }
    if (last === undefined) throw tooLarge(key, 'maxEntryBytes or maxBytes');
    return { key, packed };
  }
}

function stackTier(store: object, index: number, settings: StackSettings): StackedTier {
  const { observer } = settings;
  const position = { index, label: index === 0 ? 'primary' : `secondary:${index - 1}` };
  const context: TierContext = {
    processId: settings.processId,
    broadcast: settings.broadcast,
    timeout: settings.timeout,
    maxValueBytes: settings.maxValueBytes,
    onError(cause) {
      const message = `The tier ${position.label} reported an error: ${reasonOf(cause)}`;
      const error =
        cause instanceof TierError ? cause : new TierError('TIER_FAILED', message, { cause });
      observer.tierError(position, error);
    },
    onDisconnect: (offline) => !tier.sync && tier.suspend(offline),
    onClose: () => void (!tier.sync && tier.close()),
    onDrop: (key, entry, reason) => observer.dropped(position, key, entry, reason),
  };
  const newDriver = (): Tier =>
    abilitiesOf(store)?.createTier(context) ??
    createKeyvTier(store as Parameters<typeof createKeyvTier>[0], context);
  const driver = newDriver();
  const tier: StackedTier = driver.sync
    ? { sync: true, driver, ...position }
    : new RemoteTier(driver, position, settings, newDriver as () => AsyncTier);
  return tier;
}

function lifetimeIn(tier: StackedTier, draft: Pick<Draft, 'ttl' | 'tierTtls'>): number {
  return draft.tierTtls?.[tier.index] ?? draft.ttl ?? (tier.driver.defaultTtl || Infinity);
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

const DISABLED: SyncTier = {
  kind: 'disabled',
  sync: true,
  defaultTtl: undefined,
  get: () => undefined,
  pack: (_key, entry) => ({ entry, bytes: 0 }),
  put: ignore,
  delete: ignore,
  clear: ignore,
  deleteMatching: async () => {},
  async *keys() {},
  usage: () => ({ entries: 0, bytes: 0 }),
  close: ignore,
};

/** Stands in for each store of a cache with `enabled: false`. It holds nothing. */
export function disabledStore(): { [ABILITIES]: Abilities } {
  return { [ABILITIES]: { createTier: () => DISABLED } };
}
