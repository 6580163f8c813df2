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
  tierError(position: TierPosition, error: Error, key?: string): void;
  tierDown(position: TierPosition, error: Error, node?: string): void;
  tierUp(position: TierPosition, node?: string): void;
  overflow(position: TierPosition, queue: 'writes' | 'repairs'): void;
  dropped(position: TierPosition, key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

export interface RemoteSettings {
  /** How long to wait for a silent store, in ms. */
  readonly timeout: number;
  readonly maxPendingWrites: number;
  readonly maxRepairs: number;
  readonly observer: TierObserver;
  /** Told when invalidations that a tier had missed have reached it. */
  onRepaired(
    position: TierPosition,
    keys: readonly string[],
    selectors: readonly KeySelector[],
  ): void;
}
