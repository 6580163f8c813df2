import type { Keyv } from 'keyv';
import { type Duration, parseDuration, parseTtl } from '../../support/duration.js';
import { checkCount, checkOptions, checkText } from '../../support/validate.js';
import { type CodecOptions, createCodec } from '../codec/index.js';
import { withCompression } from '../codec/with-compression.js';
import { keyvOnTier } from '../tier-keyv.js';
import { checkDatabase } from './connection.js';
import type { SqliteDatabase } from './driver.js';
import { SqliteStorage } from './storage.js';
import { SqliteTier } from './tier.js';

export { type SqliteBusOptions, sqliteBus } from './bus.js';
export type { SqliteDatabase };

export interface SqliteStoreOptions extends CodecOptions {
  /** Keeps stores in one database apart. Each has its own limits. Default: `'tierkeep'`. */
  readonly namespace?: string | undefined;
  /** The TTL of writes that give none. Default: no expiry. */
  readonly ttl?: Duration | undefined;
  /** The most entries. Past it, those written longest ago are removed. Default: 100,000. */
  readonly max?: number | undefined;
  /** The same limit for rate limiters' records, which are kept apart. Default: 100,000. */
  readonly maxRecords?: number | undefined;
  /** How long a call waits for another process's lock, off the event loop. Default: `'5s'`. */
  readonly busyTimeout?: Duration | undefined;
  /** How often expired rows are removed. 0 turns that off. Default: `'1m'`. */
  readonly sweepInterval?: Duration | undefined;
}

const OPTIONS = [
  'namespace',
  'ttl',
  'max',
  'maxRecords',
  'busyTimeout',
  'sweepInterval',
  'classes',
  'compress',
] satisfies (keyof SqliteStoreOptions)[];

/**
 * A store that survives restarts and is shared by the processes of one machine.
 *
 * @param database A file path (Node.js 22.13 or later), or an open better-sqlite3, libsql or
 * `node:sqlite` database, which the store switches to WAL and never closes.
 */
export function sqliteStore(
  database: string | SqliteDatabase,
  options: SqliteStoreOptions = {},
): Keyv {
  checkDatabase(database, 'sqliteStore');
  checkOptions(options, OPTIONS, 'sqliteStore');
  const namespace = checkText(options.namespace ?? 'tierkeep', 'namespace');
  const ttl = parseTtl(options.ttl ?? 0, 'ttl');
  const codec = createCodec({ classes: options.classes, compress: options.compress });
  const storage = new SqliteStorage(database, {
    namespace,
    max: checkCount(options.max ?? 100_000, 'max'),
    maxRecords: checkCount(options.maxRecords ?? 100_000, 'maxRecords'),
    busyTimeout: parseDuration(options.busyTimeout ?? '5s', 'busyTimeout'),
    sweepInterval: parseTtl(options.sweepInterval ?? '1m', 'sweepInterval'),
  });
  return keyvOnTier(
    {
      createTier: (context, defaultTtl) =>
        withCompression(new SqliteTier(storage, codec, context, defaultTtl), codec, context),
      close: () => storage.close(),
      records: { transact: (work) => storage.write(({ records }) => work(records)) },
    },
    namespace,
    ttl,
  );
}
