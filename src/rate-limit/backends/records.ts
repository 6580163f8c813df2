import type { RecordHost } from '../../tier/abilities.js';
import { createLedger, parseLedger } from '../ledger.js';
import type { Backend, OnUnreadable } from './backend.js';
import { decideAll } from './ledgers.js';

/** Decides inside a store's transaction, which locks every other process out. */
export function recordsBackend(host: RecordHost, onUnreadable: OnUnreadable): Backend {
  return {
    exact: true,
    maxBatch: 256,
    concurrency: 1,

    run: async (calls, abandoned) =>
      host.transact((records) => {
        if (abandoned()) return [];
        // Read under the lock, so that times follow the order of the decisions.
        const now = Date.now();
        const { results, changed } = decideAll(calls, now, (key) => {
          const text = records.get(key, now);
          if (text === undefined) return createLedger();
          const ledger = parseLedger(text);
          if (ledger === undefined) onUnreadable(key);
          return ledger ?? createLedger();
        });
        for (const [key, ledger] of changed) {
          if (ledger.until > now) records.set(key, JSON.stringify(ledger), ledger.until);
          else records.delete(key);
        }
        return results;
      }),
  };
}
