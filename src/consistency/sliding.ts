import type { Background } from '../stack/background.js';
import type { Stack } from '../stack/stack.js';
import { ignore } from '../support/errors.js';
import { type Entry, expiringAt } from '../tier/entry.js';
import type { Updater } from './updater.js';

/** With a tier beyond memory, an entry is extended this many times per TTL at most. */
const EXTENSIONS_PER_TTL = 10;

interface SlidingParts {
  readonly stack: Stack;
  readonly updater: Updater;
  readonly background: Background;
}

/** Extends a sliding entry that was hit at `now`. */
export function slide(parts: SlidingParts, key: string, entry: Entry, now: number): void {
  const { stack, updater, background } = parts;
  const sliding = entry.extras?.sliding;
  if (sliding === undefined || now >= entry.expires) return;
  const expires = Math.min(now + sliding.ttl, sliding.limit);
  if (expires <= entry.expires) return;
  const extend = (current: Entry | undefined) =>
    current?.extras?.sliding?.limit === sliding.limit && current.expires < expires
      ? expiringAt(current, expires)
      : undefined;

  if (stack.asyncTiers.length === 0) {
    for (const tier of stack.tiers) {
      const extended = tier.sync && extend(tier.driver.get(key, now));
      const packed = extended && tier.driver.pack(key, extended);
      if (tier.sync && packed) tier.driver.put(key, packed);
    }
    return;
  }
  const worthIt = now + sliding.ttl - entry.expires >= sliding.ttl / EXTENSIONS_PER_TTL;
  if (!worthIt || updater.isBusy(key) || stack.shared?.isDown(key)) return;
  // By compare-and-swap, so that an extension never brings back what was deleted meanwhile.
  background.track(updater.run(key, { update: extend, effect: 'unseen' }).catch(ignore));
}
