import { ignore } from '../support/errors.js';
import { ABILITIES, type Abilities } from '../tier/abilities.js';
import type { SyncTier } from '../tier/tier.js';

const TIER: SyncTier = {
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
  return { [ABILITIES]: { createTier: () => TIER } };
}
