import { createKeyvTier, toKeyv } from '../../stores/keyv/index.js';
import { ignore, show, toError, ValueError } from '../../support/errors.js';
import { uniqueId } from '../../support/unique-id.js';
import { abilitiesOf } from '../../tier/abilities.js';
import type { TierContext } from '../../tier/tier.js';
import { LedgerTable } from '../ledger-table.js';
import type { Settings } from '../settings.js';
import type { Backend } from './backend.js';
import { keyvBackend } from './keyv.js';
import { recordsBackend } from './records.js';
import { redisBackend } from './redis.js';

/** Where a limiter's state is. */
export interface LimiterStorage {
  /** All of the state, or with a `backend` what is counted while that fails. */
  readonly table: LedgerTable;
  readonly backend?: Backend;
  /** Lets go of the store, which closes if no cache or other limiter holds it. */
  close(failing: boolean): void | Promise<void>;
}

/** By store and limiter name. They are beside the store, where its `clear()` does not reach. */
const tables = new WeakMap<object, Map<string, LedgerTable>>();

export function openStorage(
  store: object | undefined,
  settings: Settings,
  onError: (error: Error) => void,
): LimiterStorage {
  if (store === undefined) return { table: new LedgerTable(settings.maxKeys), close: ignore };
  const context: TierContext = {
    processId: uniqueId(),
    broadcast: false,
    timeout: settings.storeTimeout,
    onError: (error) => onError(toError(error)),
    onDrop: ignore,
  };
  const keyv = toKeyv(store, 'store');
  const abilities = abilitiesOf(keyv);
  // A store stays open while it has a tier, so a cache that disconnects cannot close it under us.
  const tier = abilities?.createTier(context) ?? createKeyvTier(keyv, context);
  const close = (failing: boolean): void | Promise<void> => tier.close(failing);
  if (tier.sync) return { table: tableBeside(store, settings), close };

  const onUnreadable = (key: string): void => {
    const message = `The rate limiter state under ${show(key)} was unreadable and starts afresh.`;
    onError(new ValueError('UNREADABLE_ENTRY', message));
  };
  const backend =
    (abilities?.scripts && redisBackend(abilities.scripts, tier, settings.plan, onUnreadable)) ??
    (abilities?.records && recordsBackend(abilities.records, onUnreadable)) ??
    keyvBackend(tier, tableBeside(store, settings), onUnreadable);
  return { table: new LedgerTable(settings.maxKeys), backend, close };
}

function tableBeside(store: object, { name, maxKeys }: Settings): LedgerTable {
  const byName = tables.get(store) ?? new Map<string, LedgerTable>();
  const table = byName.get(name) ?? new LedgerTable(maxKeys);
  tables.set(store, byName.set(name, table));
  return table;
}
