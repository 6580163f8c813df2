import { createEntry } from '../../tier/entry.js';
import type { ReadResult, WriteOperation } from '../../tier/operations.js';
import type { AsyncTier } from '../../tier/tier.js';
import { createLedger, type Ledger, parseLedger } from '../ledger.js';
import type { LedgerTable } from '../ledger-table.js';
import type { Backend, OnUnreadable } from './backend.js';
import { decideAll } from './ledgers.js';

/**
 * Reads, decides and writes back, on a store that cannot do the three as one.
 *
 * `copies` holds this process's ledgers, and the newer of a copy and the stored one counts. So no
 * interleaving in this process loses a permit, and neither does a `clear()` of the store.
 */
export function keyvBackend(
  tier: AsyncTier,
  copies: LedgerTable,
  onUnreadable: OnUnreadable,
): Backend {
  let roundTrips = 0;

  /** Gives `work` the items in pieces of `size`, side by side. Each that ends counts as progress. */
  async function inPieces<Item, Result>(
    items: readonly Item[],
    size: number,
    work: (piece: Item[]) => Promise<Result[]>,
  ): Promise<Result[]> {
    const pieces: Item[][] = [];
    for (let at = 0; at < items.length; at += size) pieces.push(items.slice(at, at + size));
    const results = pieces.map(async (piece) => {
      const result = await work(piece);
      roundTrips++;
      return result;
    });
    return (await Promise.all(results)).flat();
  }

  function newest(key: string, read: ReadResult): Ledger {
    const stored = read instanceof Error ? undefined : read && parseLedger(read.value);
    if (read !== undefined && stored === undefined) onUnreadable(key);
    const copy = copies.get(key);
    if (stored === undefined) return copy ?? createLedger();
    return copy !== undefined && copy.revision >= stored.revision ? copy : stored;
  }

  return {
    exact: false,
    maxBatch: 256,
    concurrency: 1,
    nodeOf: (key) => tier.nodeOf?.(key) ?? '',
    nodes: () => tier.nodes?.() ?? [],
    progress: (node) => roundTrips + (tier.progress?.(node) ?? 0),

    async run(calls, abandoned) {
      const keys = [...new Set(calls.map((call) => call.key))];
      const reads = await inPieces(keys, tier.maxReadBatch ?? tier.maxBatch, (some) =>
        tier.read(some),
      );
      if (abandoned()) return [];
      const now = Date.now();
      const stored = new Map(keys.map((key, at) => [key, reads[at]]));
      const load = (key: string): Ledger => newest(key, stored.get(key));
      const { results, changed } = decideAll(calls, now, load, true);

      const writes = Array.from(changed, ([key, ledger]): WriteOperation => {
        copies.set(key, ledger, now);
        if (ledger.until <= now) return { type: 'delete', key, skipPublish: true };
        const packed = tier.pack(key, createEntry(JSON.stringify(ledger), ledger.until));
        return { type: 'set', key, packed, skipPublish: true };
      });
      const outcomes = await inPieces(writes, tier.maxBatch, (some) => tier.apply(some));
      const failure = outcomes.find((outcome) => outcome instanceof Error);
      if (failure !== undefined) throw failure;
      return results;
    },
  };
}
