import type { Leases } from '../consistency/leases.js';
import type { Policy } from '../policy/policy.js';
import type { Stack, StackedTier } from '../stack/stack.js';
import { copies } from '../stack/write-plan.js';
import type { Writer } from '../stack/writer.js';
import { ignore } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import type { Packed } from '../tier/operations.js';
import type { Found, Search } from './search.js';

export interface BackfillParts {
  readonly stack: Stack;
  readonly leases: Leases | undefined;
  readonly writer: Writer;
}

/** Copies an entry to the tiers in front of its own, unless its key was written while it was read. */
export function backfill(
  { stack, leases, writer }: BackfillParts,
  search: Search,
  { entry, tier }: Found,
): Promise<unknown> | undefined {
  const { key, lost, lease, policy } = search;
  if (tier.index === 0 || lost !== undefined) return undefined;
  const faster = stack.tiers.slice(0, tier.index);
  const packed = faster.map((each) => copyFor(stack, each, key, entry, policy));
  const leased = leases && leases.tier.index < tier.index ? leases.tier : undefined;
  const copy = leased && packed[leased.index];
  // The shared tier takes a copy only under a lease, or it could undo another process's write.
  if (lease && copy)
    void leases?.commit(search, lease, copy).then((done) => leases.committed(lease, done));
  const tiers = leased ? faster.filter((each) => each !== leased) : faster;
  return writer.store([{ key, packed }], copies(tiers, policy.nonBlocking))?.catch(ignore);
}

/** A tier that cannot hold the value goes without a copy. */
function copyFor(
  stack: Stack,
  tier: StackedTier,
  key: string,
  entry: Entry,
  policy: Policy,
): Packed | undefined {
  try {
    return tier.driver.pack(key, stack.copyFor(tier, entry, policy));
  } catch {
    return undefined;
  }
}
