import { LRUCache } from 'lru-cache';
import { Origin } from '../origin/origin.js';
import type { Policy } from '../policy/policy.js';
import { RemoteTier } from '../remote/tier.js';
import { uniqueId } from '../support/unique-id.js';
import type { Entry } from '../tier/entry.js';
import type { AsyncTier } from '../tier/tier.js';
import { StackUpdater } from './atomic.js';
import { Behind } from './behind.js';
import { CallOrder, Keys } from './keys.js';
import { Leases } from './leases.js';
import type { MissReason, Observer } from './observer.js';
import { Stack, type StackedTier, type StackSettings } from './stack.js';
import { Tags } from './tags.js';
import { type Background, Relay, Writer } from './write.js';

const FIRST_PAUSE = 1000;
const LONGEST_PAUSE = 30_000;
/** Past this, the key that failed longest ago may be tried again early. */
const MAX_PAUSED_KEYS = 10_000;

/** The cache's options of the same names, checked. */
export interface CoreSettings {
  readonly policy: Policy;
  readonly storeTimeout: number;
  readonly disconnectTimeout: number;
  readonly leases: boolean;
  readonly leaseTtl: number;
  readonly maxValueBytes: number;
  readonly maxPendingWrites: number;
  readonly maxRepairs: number;
  readonly maxTags: number | undefined;
}

/** The parts of one cache. What its layout of tiers does not need is not built. */
export class Core {
  readonly keys = new Keys();
  readonly order = new CallOrder(this.keys);
  readonly backoff = new Backoff();
  readonly origin: Origin;
  /** Set by `disconnect()`. No more refreshes are started. */
  closing = false;
  /** Why the last `peek` that gave nothing did so. */
  peekMissed: MissReason = 'absent';
  // These depend on the tiers, and are set by `build`.
  processId!: string;
  stack!: Stack;
  writer!: Writer;
  tags!: Tags;
  updater!: StackUpdater;
  leases: Leases | undefined;
  /** Every tier, but for one that takes a load only under a lease. */
  unleased!: readonly StackedTier[];
  behind: Behind | undefined;
  /** To a bus that is not part of the shared tier. */
  busRelay: Relay | undefined;

  constructor(
    readonly observer: Observer,
    readonly background: Background,
  ) {
    this.origin = new Origin(observer);
  }

  /** Extends a sliding entry that was hit at `now`. */
  slide(key: string, entry: Entry, now: number): void {
    const extending = this.updater.slide(key, entry, now);
    if (extending !== undefined) this.background.track(extending);
  }

  /** `bus` makes the tier to a separate bus. It is false for none, and undefined for the shared tier's. */
  protected build(
    stores: readonly object[],
    bus: ((processId: string) => AsyncTier) | false | undefined,
    settings: CoreSettings,
  ): void {
    const { background, keys, observer } = this;
    // Not the cacheId, which the processes of one service may well share.
    const processId = uniqueId().replaceAll('-', '').slice(-16);
    const forTiers: StackSettings = {
      ...settings,
      processId,
      broadcast: bus === undefined,
      timeout: settings.storeTimeout,
      observer,
      onRepaired: ({ index }, repaired, selectors) => writer.repaired(index, repaired, selectors),
    };
    const stack = new Stack(stores, forTiers);
    const { shared } = stack;
    const writer: Writer = new Writer(stack, keys, background);
    this.processId = processId;
    this.stack = stack;
    this.writer = writer;
    this.tags = new Tags(shared, keys, stores.at(-1) ?? stores, settings.maxTags);
    this.updater = new StackUpdater(stack, keys, this.tags, writer, settings.policy);
    this.leases =
      settings.leases && shared?.driver.leases
        ? new Leases(shared, keys, processId, settings.leaseTtl, background)
        : undefined;
    this.unleased = stack.tiers.filter((tier) => tier !== this.leases?.tier);
    this.behind =
      shared?.driver.bus && shared !== stack.slowest
        ? new Behind(stack, shared, keys, writer, settings.maxRepairs)
        : undefined;
    const position = { index: -1, label: 'bus' };
    this.busRelay = bus ? new Relay(new RemoteTier(bus(processId), position, forTiers)) : undefined;
    for (const relay of [this.behind, this.busRelay]) if (relay) writer.relays.push(relay);
  }
}

/** Keys whose reload failed while an older value could be served, and when to try them again. */
class Backoff {
  readonly #pauses = new LRUCache<string, { expires: number; length: number; until: number }>({
    maxSize: MAX_PAUSED_KEYS,
    sizeCalculation: () => 1,
  });

  /** `expires` names the entry that could not be replaced: a pause ends with its entry. */
  isPaused(key: string, expires: number): boolean {
    const pause = this.#pauses.get(key);
    return pause?.expires === expires && Date.now() < pause.until;
  }

  failed(key: string, expires: number): void {
    const last = this.#pauses.get(key);
    const length =
      last?.expires === expires ? Math.min(2 * last.length, LONGEST_PAUSE) : FIRST_PAUSE;
    this.#pauses.set(key, { expires, length, until: Date.now() + length });
  }
}
