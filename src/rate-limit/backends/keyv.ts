import { createEntry } from '../../tier/entry.js';
import type { ReadResult, WriteOperation } from '../../tier/operations.js';
import type { AsyncTier } from '../../tier/tier.js';
import { createLedger, type Ledger, parseLedger } from '../ledger.js';
import type { Table } from '../table.js';
import type { Backend, OnUnreadable } from './backend.js';
import { decideAll } from './ledgers.js';

/**
 * Reads, decides and writes back, on a store that cannot do the three as one.
 *
 * `copies` holds this process's ledgers, and the newer of a copy and the stored one counts. So no
 * interleaving in this process loses a permit, and neither does a `clear()` of the store.
 */
export function keyvBackend(tier: AsyncTier, copies: Table, onUnreadable: OnUnreadable): Backend {
  function newest(key: string, read: ReadResult): Ledger {
    const stored = read instanceof Error ? undefined : read && parseLedger(read.value);
    if (read !== undefined && stored === undefined) onUnreadable(key);
    const copy = copies.get(key);
    if (stored === undefined) return copy ?? createLedger();
    return copy !== undefined && copy.revision >= stored.revision ? copy : stored;
  }

  return {
    exact: false,
    maxBatch: Math.min(256, tier.maxBatch),
    concurrency: 1,
    groupOf: () => 0,

    async run(calls, abandoned) {
      const keys = [...new Set(calls.map((call) => call.key))];
      const reads = await tier.read(keys);
      if (abandoned()) return [];
      const now = Date.now();
      const stored = new Map(keys.map((key, at) => [key, reads[at]]));
      const { results, changed } = decideAll(calls, now, (key) => newest(key, stored.get(key)));

      const writes = Array.from(changed, ([key, ledger]): WriteOperation => {
        copies.set(key, ledger, now);
        if (ledger.until <= now) return { type: 'delete', key, quiet: true };
        const packed = tier.pack(key, createEntry(JSON.stringify(ledger), ledger.until));
        return { type: 'set', key, packed, quiet: true };
      });
      const outcomes = writes.length > 0 ? await tier.apply(writes) : [];
      const failure = outcomes.find((outcome) => outcome instanceof Error);
      if (failure !== undefined) throw failure;
      return results;
    },
  };
}
