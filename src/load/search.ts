import type { Lease, LeaseHolder } from '../consistency/leases.js';
import type { Policy } from '../policy/policy.js';
import type { Loss, ReadGuard } from '../stack/in-flight.js';
import type { StackedTier } from '../stack/stack.js';
import type { Entry, TagStamp } from '../tier/entry.js';
import type { MissReason } from './reasons.js';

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
  missReason: MissReason;
  /** Called before an entry's tags are checked. */
  relyOn?(stamps: readonly TagStamp[]): void;
  sawStale?(found: Found): void;
  readonly sawError?: OnTierError | undefined;
}

/** The search of a caller who will not load. */
export class PlainRead implements Search {
  readonly key: string;
  readonly policy: Policy;
  readonly loads = false;
  readonly inBatch: boolean;
  readonly sawError: OnTierError | undefined;
  /** Without one, what it finds is not copied to the faster tiers. */
  guard: ReadGuard | undefined;
  lease: Lease | undefined;
  leaseState: Search['leaseState'];
  missReason: MissReason = 'absent';

  constructor(key: string, policy: Policy, inBatch: boolean, sawError?: OnTierError) {
    this.key = key;
    this.policy = policy;
    this.inBatch = inBatch;
    this.sawError = sawError;
  }

  get lost(): Loss | undefined {
    return this.guard === undefined ? 'outdated' : this.guard.lost;
  }
}

/** A stored `undefined` answers only a `wrap` that asks for negative caching. */
export function isAnswer(entry: Entry, loads: boolean, policy: Policy): boolean {
  return entry.value !== undefined || (loads && policy.negativeTtl !== undefined);
}
