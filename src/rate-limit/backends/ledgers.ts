import { decide } from '../decide.js';
import type { Ledger } from '../ledger.js';
import type { RateLimitStatus } from '../types.js';
import type { Call } from './backend.js';

/** Decides a batch in this process. It loads each key's ledger once, and lists those to save. */
export function decideAll(
  calls: readonly Call[],
  now: number,
  load: (key: string) => Ledger,
  manyClocks = false,
): { results: RateLimitStatus[]; changed: Map<string, Ledger> } {
  const loaded = new Map<string, Ledger>();
  const changed = new Map<string, Ledger>();
  const results = calls.map(({ key, request }) => {
    const ledger = loaded.get(key) ?? load(key);
    loaded.set(key, ledger);
    const { revision } = ledger;
    const result = decide(ledger, request, now, manyClocks);
    if (ledger.revision !== revision) changed.set(key, ledger);
    return result;
  });
  return { results, changed };
}
