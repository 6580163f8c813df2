import type { Entry } from './entry.js';
import type { KeySelector } from './pattern.js';

/** A tier's position in its cache, fastest first. */
export interface TierPosition {
  readonly index: number;
  /** `primary`, `secondary:0` and so on, as in cache-manager. */
  readonly label: string;
}

/** Hears what happens in the tiers. None of these throws. */
export interface TierObserver {
  tierError(place: TierPosition, error: Error, key?: string): void;
  tierDown(place: TierPosition, error: Error): void;
  tierUp(place: TierPosition): void;
  overflow(place: TierPosition, queue: 'writes' | 'repairs'): void;
  dropped(place: TierPosition, key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

export interface ResilienceSettings {
  /** The deadline of one round trip, in ms. */
  readonly timeout: number;
  readonly maxPendingWrites: number;
  readonly maxRepairs: number;
  readonly observer: TierObserver;
  /** Told when invalidations that a tier had missed have reached it. */
  onRepaired(place: TierPosition, keys: readonly string[], extents: readonly KeySelector[]): void;
}
