import type { StackedTier } from './stack.js';

/** How a caller wants to wait for a write. */
export interface WriteMode {
  /** Wait for the first tier only. */
  readonly nonBlocking: boolean;
  /** Reject for any failure of a tier that was waited for. */
  readonly strict: boolean;
}

export type OnStored = (tier: StackedTier) => void;

/** How a change goes to the tiers. Make one with a function of this file. */
export interface WritePlan extends WriteMode {
  /** The tiers to write. All of them by default. */
  readonly tiers?: readonly StackedTier[] | undefined;
  /** A tier that misses it needs no repair. */
  readonly bestEffort?: boolean;
  /** Other processes need not hear of it. */
  readonly skipPublish?: boolean;
  /** The call has been to the tiers already, so it does not wait again for one that is failing. */
  readonly followUp?: boolean;
  readonly onStored?: OnStored | undefined;
  /** Told when a tier fails to take it, unless the call itself rejects with that failure. */
  readonly onFailed?: ((error: Error) => void) | undefined;
  /** It comes from `mset`, so a store with a batch method gets a call of that. */
  readonly isBatchCall?: boolean;
}

/** A caller's own set or delete. `waitedOnce` says that the call has sat through a timeout. */
export function callerWrite(
  { nonBlocking, strict }: WriteMode,
  waitedOnce = false,
  onStored?: OnStored,
  tiers?: readonly StackedTier[],
): WritePlan {
  return { nonBlocking, strict, tiers, followUp: waitedOnce && !strict, onStored };
}

/** The last step of an update or a load, which replaces the old value and is announced. */
export function replacement(
  tiers: readonly StackedTier[] | undefined,
  nonBlocking: boolean,
): WritePlan {
  return { nonBlocking, strict: false, tiers, followUp: true };
}

/** A loaded value. Unless the load was `forced` it outdates nothing, so a tier may miss it. */
export function loadedValue(
  tiers: readonly StackedTier[],
  nonBlocking: boolean,
  forced = false,
  onStored?: OnStored,
  onFailed?: WritePlan['onFailed'],
): WritePlan {
  const bestEffort = !forced;
  return { nonBlocking, strict: false, tiers, followUp: true, onStored, onFailed, bestEffort };
}

/** Copies of a value that is stored already. A tier may miss them, and nobody is told. */
export function copies(tiers: readonly StackedTier[], nonBlocking: boolean): WritePlan {
  return unpublished(loadedValue(tiers, nonBlocking));
}

/** Removes copies that may be outdated. No caller waits for it, and nobody is told. */
export function dropCopies(tiers: readonly StackedTier[] | undefined): WritePlan {
  return unpublished(replacement(tiers, true));
}

export function unpublished(plan: WritePlan): WritePlan {
  const { nonBlocking, strict, tiers, followUp, onStored, onFailed, bestEffort } = plan;
  return {
    nonBlocking,
    strict,
    tiers,
    followUp,
    onStored,
    onFailed,
    bestEffort,
    skipPublish: true,
  };
}
