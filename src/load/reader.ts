import type { Lease, Leases } from '../consistency/leases.js';
import type { Tags } from '../consistency/tags.js';
import type { Policy } from '../policy/policy.js';
import type { Claim, InFlightTable } from '../stack/in-flight.js';
import type { Stack, StackedTier } from '../stack/stack.js';
import type { Writer } from '../stack/writer.js';
import { ignore } from '../support/errors.js';
import type { Entry, TagStamp } from '../tier/entry.js';
import type { LeaseAnswer, Packed, ReadResult } from '../tier/operations.js';

export interface Found {
  readonly entry: Entry;
  readonly tier: StackedTier;
}

/** One pass through the tiers: what it is for, and what it learns besides a fresh entry. */
export interface Search {
  readonly claim: Claim;
  readonly policy: Policy;
  /** True if a load follows a miss. It then takes the lease, and `undefined` can be a hit. */
  readonly loads: boolean;
  lease: Lease | undefined;
  /** What the shared tier last said of the lease. Undefined if it was not asked, or failed. */
  leaseState: LeaseAnswer['lease'] | undefined;
  /** Called before an entry's tags are checked. */
  relyOn?(stamps: readonly TagStamp[]): void;
  sawStale?(found: Found): void;
  sawError?: ((tier: StackedTier, error: Error) => void) | undefined;
}

export interface ReaderParts {
  readonly stack: Stack;
  readonly inFlight: InFlightTable;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly writer: Writer;
}

/** Finds a key in the tiers, fastest first, and copies it to the faster ones. */
export class Reader {
  readonly #stack: Stack;
  readonly #inFlight: InFlightTable;
  readonly #tags: Tags;
  readonly #leases: Leases | undefined;
  readonly #writer: Writer;

  constructor({ stack, inFlight, tags, leases, writer }: ReaderParts) {
    this.#stack = stack;
    this.#inFlight = inFlight;
    this.#tags = tags;
    this.#leases = leases;
    this.#writer = writer;
  }

  /** The first tier's entry, stale or not, if that tier is synchronous and the tags hold. */
  peek(key: string, now: number): Entry | undefined {
    const entry = this.#stack.front?.driver.get(key, now);
    const stamps = entry?.extras?.tags;
    return stamps === undefined || this.#tags.holdLocally(stamps) ? entry : undefined;
  }

  /** `find` for a caller who will not load. Without `backfills` it leaves the tiers as they are. */
  async read(
    key: string,
    policy: Policy,
    backfills = true,
    sawError?: Search['sawError'],
  ): Promise<Found | undefined> {
    // A lone tier has nowhere to copy to.
    const guard =
      backfills && this.#stack.tiers.length > 1 ? this.#inFlight.guardRead(key) : undefined;
    const claim: Claim = guard ?? { key, lost: 'outdated' };
    const search: Search = {
      claim,
      policy,
      loads: false,
      lease: undefined,
      leaseState: undefined,
      sawError,
    };
    const found = await this.find(search);
    if (guard !== undefined) this.#inFlight.endRead(guard);
    if (search.lease !== undefined) this.#leases?.release(search.lease);
    return found;
  }

  /** The first fresh entry behind the tier that `peek` reads. Never rejects. */
  async find(search: Search): Promise<Found | undefined> {
    const { key } = search.claim;
    const { front, readable, tiers } = this.#stack;
    const leases = this.#leases;
    // While the shared tier is silent it may have something newer, of which no message is to come.
    let sharedFailed = false;
    for (const tier of readable) {
      if (tier === front) continue;
      let copyable = !sharedFailed;
      let result: ReadResult;
      if (tier.sync) {
        result = tier.driver.get(key, Date.now());
      } else if (tier.pendingWrite(key)?.type === 'set') {
        // Our own write may land before or after another process's, so it is not copied from here.
        copyable = false;
        result = await tier.read(key);
      } else if (tier === leases?.tier && (search.loads || tier.index < tiers.length - 1)) {
        const token = leases.nextToken();
        result = this.noteLease(search, token, await leases.acquire(key, token, 'if-absent'));
      } else {
        result = await tier.read(key);
      }
      if (result === undefined) continue;
      const isShared = tier === this.#stack.shared;
      if (isShared && result instanceof Error) sharedFailed = true;
      let found = this.judge(search, tier, result);
      if (found instanceof Promise) found = await found;
      // A tier behind cannot have anything newer, only a value whose replacement it has missed.
      if (found === undefined && isShared && !sharedFailed) break;
      if (found === undefined) continue;
      const copied = copyable ? this.backfill(search, found) : undefined;
      if (copied !== undefined) await copied;
      return found;
    }
    return undefined;
  }

  /** Records the answer to an `acquire` in the search, and returns the entry that came with it. */
  noteLease(search: Search, token: string, answer: LeaseAnswer | Error): ReadResult {
    search.leaseState = answer instanceof Error ? undefined : answer.lease;
    if (search.leaseState === 'held') {
      search.lease = this.#leases?.keep(search.claim.key, token, search.policy.maxLoadAge);
    }
    if (!(answer instanceof Error)) return answer.entry;
    this.#leases?.disown(search.claim.key, token, answer);
    return answer;
  }

  /** The result as a find, if it is a fresh entry whose tags hold. */
  judge(
    search: Search,
    tier: StackedTier,
    entry: ReadResult,
  ): Found | undefined | Promise<Found | undefined> {
    if (entry instanceof Error) return void search.sawError?.(tier, entry);
    if (entry === undefined || !counts(entry, search.loads, search.policy)) return undefined;
    const stamps = entry.extras?.tags;
    if (stamps === undefined) return ifFresh(search, { entry, tier });
    search.relyOn?.(stamps);
    return Promise.resolve(this.#tags.hold(stamps, tier)).then((holds) =>
      holds ? ifFresh(search, { entry, tier }) : undefined,
    );
  }

  /** Copies a find to the faster tiers, unless its key was written while it was read (G1, G2). */
  backfill(search: Search, { entry, tier }: Found): Promise<unknown> | undefined {
    const { claim, lease, policy } = search;
    if (tier.index === 0 || claim.lost !== undefined) return undefined;
    const leased = this.#leases?.tier;
    const faster = this.#stack.tiers.slice(0, tier.index);
    const packed = faster.map((each) => this.#copy(each, claim.key, entry, policy));
    const copy = leased && packed[leased.index];
    // The shared tier takes a copy only under a lease, or it could undo another process's write.
    if (lease && copy) void this.#leases?.commit(lease, copy);
    return this.#writer
      .store([{ key: claim.key, packed }], {
        tiers: faster.filter((each) => each !== leased),
        nonBlocking: policy.nonBlocking,
        strict: false,
        optional: true,
        quiet: true,
        followUp: true,
      })
      ?.catch(ignore);
  }

  /** A tier that cannot hold the value goes without a copy. */
  #copy(tier: StackedTier, key: string, entry: Entry, policy: Policy): Packed | undefined {
    try {
      return tier.driver.pack(key, this.#stack.copyFor(tier, entry, policy));
    } catch {
      return undefined;
    }
  }
}

/** A stored `undefined` answers only a `wrap` that asks for negative caching. */
export function counts(entry: Entry, loads: boolean, policy: Policy): boolean {
  return entry.value !== undefined || (loads && policy.negativeTtl !== undefined);
}

function ifFresh(search: Search, found: Found): Found | undefined {
  if (Date.now() < found.entry.expires) return found;
  search.sawStale?.(found);
  return undefined;
}
