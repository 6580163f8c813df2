import type { Entry } from './entry.js';
import type { Extent } from './pattern.js';

/** A tier's position in its cache, fastest first. */
export interface Place {
  readonly index: number;
  /** `primary`, `secondary:0` and so on, as in cache-manager. */
  readonly label: string;
}

/** Hears what happens in the tiers. None of these throws. */
export interface TierObserver {
  tierError(place: Place, error: Error, key?: string): void;
  tierDown(place: Place, error: Error): void;
  tierUp(place: Place): void;
  overflow(place: Place, queue: 'writes' | 'repairs'): void;
  dropped(place: Place, key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

export interface LinkSettings {
  /** The deadline of one round trip, in ms. */
  readonly timeout: number;
  readonly maxPendingWrites: number;
  readonly maxRepairs: number;
  readonly observer: TierObserver;
  /** Told when invalidations that a tier had missed have reached it. */
  onRepaired(place: Place, keys: readonly string[], extents: readonly Extent[]): void;
}
