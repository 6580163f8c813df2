// Finds a key in the tiers, fastest first, and copies what it finds to the faster ones.
import type { Policy } from '../policy/policy.js';
import { isTierFault } from '../remote/errors.js';
import { ignore } from '../support/errors.js';
import type { Entry, TagStamp } from '../tier/entry.js';
import type { LeaseAnswer, Packed, ReadResult } from '../tier/operations.js';
import type { Core } from './core.js';
import type { Loss, Watch } from './keys.js';
import { type Lease, type LeaseHolder, lookupMode } from './leases.js';
import type { MissReason } from './observer.js';
import type { StackedTier } from './stack.js';
import { copies } from './write.js';

/** An entry, and the tier that had it. */
export interface Found {
  readonly entry: Entry;
  readonly tier: StackedTier;
}

export type OnTierError = (tier: StackedTier, error: Error) => void;

/** One pass through the tiers: what it is for, and what it learns besides a fresh entry. */
export interface Search extends LeaseHolder {
  /** True if a load follows a miss. It then takes the lease, and `undefined` can be a hit. */
  readonly loads: boolean;
  /** True if the caller is asking for other keys too. */
  readonly inBatch: boolean;
  /** What the first tier has just answered, or null if it has yet to be read. */
  readonly firstTierHad: ReadResult | null;
  missReason: MissReason;
  /** Called before an entry's tags are checked. */
  dependOn?(stamps: readonly TagStamp[]): void;
  sawStale?(found: Found): void;
  readonly sawError?: OnTierError | undefined;
  /** Puts a limit on the wait for `validate`. */
  readonly awaitUser?: (<T>(work: Promise<T>) => Promise<T>) | undefined;
}

/** The search of a caller who will not load. */
export class PlainRead implements Search {
  readonly loads = false;
  readonly firstTierHad = null;
  /** Without one, what it finds is not copied to the faster tiers. */
  watch: Watch | undefined;
  lease: Lease | undefined;
  leaseAnswer: LeaseAnswer | undefined;
  missReason: MissReason = 'absent';
  awaitUser: Search['awaitUser'];

  constructor(
    readonly key: string,
    readonly policy: Policy,
    readonly inBatch: boolean,
    readonly sawError?: OnTierError,
  ) {}

  get lost(): Loss | undefined {
    return this.watch === undefined ? 'outdated' : this.watch.lost;
  }
}

const STORED: LeaseAnswer = { entry: undefined, lease: 'none' };

/** The first tier's entry, stale or not, if that tier is synchronous and the tags are valid. */
export function peek(core: Core, key: string, now: number): Entry | undefined {
  const { stack } = core;
  stack.checkTrust(now);
  const entry = stack.front?.driver.get(key, now);
  const stamps = entry?.extras?.tags;
  if (entry !== undefined && (stamps === undefined || core.tags.holdLocally(stamps))) return entry;
  core.peekMissed = entry === undefined ? 'absent' : 'invalidated';
  return undefined;
}

/** `lookUp` for a caller who will not load. Without `backfills` it leaves the tiers as they are. */
export function read(
  core: Core,
  search: PlainRead,
  backfills: boolean,
): Promise<Found | MissReason> {
  const { keys, leases, stack } = core;
  // A lone tier has nowhere to copy to.
  if (backfills && stack.tiers.length > 1) search.watch = keys.watch(search.key);
  return lookUp(core, search).then((found) => {
    if (search.watch !== undefined) keys.unpin(search.watch.state);
    if (search.lease !== undefined) leases?.release(search.lease);
    return found ?? search.missReason;
  });
}

/** The first fresh entry behind the tier that `peek` reads. Never rejects. */
export async function lookUp(core: Core, search: Search): Promise<Found | undefined> {
  const { key } = search;
  const { leases } = core;
  const { front, readable, shared, slowest } = core.stack;
  // While the shared tier is silent it may have something newer, of which no message is to come.
  let sharedFailed = false;
  for (let at = front === undefined ? 0 : 1; at < readable.length; at++) {
    const tier = readable[at] as StackedTier;
    // Our own write may land before or after another process's, so it is not copied from here.
    const isOwnWrite = !tier.sync && tier.isWriting(key);
    // What is loaded, or found in a tier behind, can be stored in this one only under a lease.
    const leased = tier === leases?.tier && !isOwnWrite && (search.loads || tier !== slowest);
    let result: ReadResult;
    if (tier.sync) result = tier.driver.get(key, Date.now());
    else if (at === 0 && search.firstTierHad !== null) result = search.firstTierHad;
    else if (!leased) result = await tier.read(key, search.inBatch ? 'batch' : 'single');
    else {
      if (leases.expectsHit) result = await tier.read(key, 'lookup');
      if (result === undefined) result = await leases.take(search, lookupMode(search.policy));
      else if (!isTierFault(result)) search.leaseAnswer = STORED;
      leases.countLookup(result !== undefined);
    }
    if (result === undefined) continue;

    const copyable = !sharedFailed && !isOwnWrite;
    if (tier === shared && result instanceof Error) sharedFailed = true;
    let found = check(core, search, tier, result);
    if (found instanceof Promise) found = await found;
    // A tier behind cannot have anything newer, only a value whose replacement it has missed.
    if (found === undefined && tier === shared && !sharedFailed) break;
    if (found === undefined) continue;
    const copied = copyable ? backfill(core, search, found) : undefined;
    if (copied !== undefined) await copied;
    return found;
  }
  return undefined;
}

/** Accepts what a tier gave only if it is an entry, its tags and shape are valid, and it is fresh. */
export function check(
  core: Core,
  search: Search,
  tier: StackedTier,
  entry: ReadResult,
): Found | undefined | Promise<Found | undefined> {
  if (entry instanceof Error) {
    if (isTierFault(entry)) search.missReason = 'tier-down';
    return void search.sawError?.(tier, entry);
  }
  if (entry === undefined || !isAnswer(entry, search.loads, search.policy)) return undefined;
  const stamps = entry.extras?.tags;
  const validates =
    !!search.policy.validate && entry.value !== undefined && !tier.sync && !tier.driver.inProcess;
  if (stamps === undefined && !validates) return ifFresh(search, { entry, tier });
  if (stamps !== undefined) search.dependOn?.(stamps);
  return checkSlowly(core, search, { entry, tier }, validates);
}

async function checkSlowly(core: Core, search: Search, found: Found, validates: boolean) {
  const { entry, tier } = found;
  if (entry.extras?.tags !== undefined && !(await core.tags.hold(entry, tier))) {
    search.missReason = !tier.sync && tier.failing ? 'tier-down' : 'invalidated';
    return undefined;
  }
  try {
    let valid = !validates || search.policy.validate?.(entry.value);
    if (valid instanceof Promise) valid = await (search.awaitUser?.(valid) ?? valid);
    if (valid) return ifFresh(search, found);
  } catch (error) {
    core.observer.loadError(search.key, error);
  }
  search.missReason = 'invalid';
  return undefined;
}

function ifFresh(search: Search, found: Found): Found | undefined {
  if (Date.now() < found.entry.expires) return found;
  search.missReason = 'expired';
  search.sawStale?.(found);
  return undefined;
}

/** A stored `undefined` answers only a `wrap` that asks for negative caching. */
export function isAnswer(entry: Entry, loads: boolean, policy: Policy): boolean {
  return entry.value !== undefined || (loads && policy.negativeTtl !== undefined);
}

/** Copies an entry to the tiers in front of its own, unless its key was written while it was read. */
export function backfill(
  { leases, stack, writer }: Core,
  search: Search,
  { entry, tier }: Found,
): Promise<unknown> | undefined {
  const { key, lease, policy } = search;
  if (tier.index === 0 || search.lost !== undefined) return undefined;
  const faster = stack.tiers.slice(0, tier.index);
  const packed = faster.map((each): Packed | undefined => {
    try {
      return each.driver.pack(key, stack.copyFor(each, entry, policy));
    } catch {
      // A tier that cannot hold the value goes without a copy.
      return undefined;
    }
  });
  const leased = leases && leases.tier.index < tier.index ? leases.tier : undefined;
  const copy = leased && packed[leased.index];
  // The shared tier takes a copy only under a lease, or it could undo another process's write.
  if (lease && copy) void leases?.commit(search, lease, copy);
  else leased?.driver.missed?.(key);
  const tiers = leased ? faster.filter((each) => each !== leased) : faster;
  return writer.store([{ key, packed }], copies(tiers, policy.nonBlocking))?.catch(ignore);
}
