import { setImmediate as nextIteration } from 'node:timers/promises';
import { ArgumentError, reasonOf, TierError, TierkeepError } from '../../support/errors.js';
import { startIdleTimer } from '../../support/timers.js';
import {
  despiteIterators,
  isBusy,
  isClosed,
  openFile,
  prepare,
  type SqliteDatabase,
} from './driver.js';
import { LockQueue } from './lock-queue.js';
import { logTrimmer } from './log.js';
import { ensureSchema, inTransaction } from './schema.js';
import { SqliteTable } from './table.js';

export interface Settings {
  readonly namespace: string;
  readonly max: number;
  readonly maxRecords: number;
  readonly busyTimeout: number;
  readonly sweepInterval: number;
}

interface Tables {
  readonly entries: SqliteTable;
  readonly records: SqliteTable;
}

/** One connection, with its tables, its queues and its sweeper. It opens again after `close`. */
export class SqliteStorage {
  /** Told when a sweep of expired rows fails. */
  readonly listeners = new Set<(error: unknown) => void>();
  readonly #source: string | SqliteDatabase;
  readonly #settings: Settings;
  // Under WAL a reader need not wait for a writer, so each has a queue.
  readonly #reads: LockQueue;
  readonly #writes: LockQueue;
  #database: SqliteDatabase | undefined;
  #tables: Tables | undefined;
  #trimLog: (() => void) | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  /** The connection's settings as they were when the store got it. */
  #original: { busyTimeout: number; synchronous?: number } | undefined;

  constructor(source: string | SqliteDatabase, settings: Settings) {
    this.#source = source;
    this.#settings = settings;
    this.#reads = new LockQueue(settings.busyTimeout);
    this.#writes = new LockQueue(settings.busyTimeout);
    try {
      this.#open();
    } catch (cause) {
      // Another process is setting the file up. The first call finishes the job.
      if (isBusy(cause)) return;
      this.close();
      if (cause instanceof TierkeepError) throw cause;
      throw new ArgumentError(
        'INVALID_STORE',
        `sqliteStore cannot use the database: ${reasonOf(cause)}. ` +
          'Give it a writable SQLite database, or a path where there is no file yet.',
        { cause },
      );
    }
  }

  read<T>(work: (tables: Tables) => T): Promise<T> {
    return this.#reads.run(() => work(this.#open()));
  }

  /** Runs `work` in one transaction, with every other process locked out. */
  write<T>(work: (tables: Tables) => T): Promise<T> {
    return this.#writes.run(() => {
      const tables = this.#open();
      return this.#withoutBlocking((database) => {
        const committed = inTransaction(database, () => {
          const result = work(tables);
          tables.entries.trim();
          tables.records.trim();
          return result;
        });
        this.#trimLog?.();
        return committed;
      });
    });
  }

  /** A database that the user opened stays open. */
  close(): void {
    clearTimeout(this.#sweeper);
    this.#reads.abandon();
    this.#writes.abandon();
    if (typeof this.#source === 'string') this.#database?.close();
    this.#database = this.#tables = this.#sweeper = undefined;
  }

  #connection(): SqliteDatabase {
    this.#database ??= typeof this.#source === 'string' ? openFile(this.#source) : this.#source;
    if (!isClosed(this.#database)) return this.#database;
    throw new TierError('TIER_CLOSED', 'The SQLite database is closed. Pass one that is open.');
  }

  #open(): Tables {
    const database = this.#connection();
    if (this.#tables) return this.#tables;
    this.#withoutBlocking(ensureSchema);
    this.#trimLog = logTrimmer(database);
    const { namespace, max, maxRecords } = this.#settings;
    this.#tables = {
      entries: new SqliteTable(database, 'entries', namespace, max),
      records: new SqliteTable(database, 'records', namespace, maxRecords),
    };
    this.#sweepLater();
    return this.#tables;
  }

  /**
   * Runs `work` without sleeping on a lock or syncing each commit, either of which would stall the
   * event loop. The connection may be the application's too, so its own settings are put back.
   */
  #withoutBlocking<T>(work: (database: SqliteDatabase) => T): T {
    const database = this.#connection();
    const setting = (name: string): number =>
      Number(Object.values(prepare(database, `PRAGMA ${name}`).all()[0] ?? {})[0]);
    this.#original ??= { busyTimeout: setting('busy_timeout') };
    const original = this.#original;
    return despiteIterators(database, () => {
      database.exec('PRAGMA busy_timeout = 0');
      try {
        original.synchronous ??= setting('synchronous');
        database.exec('PRAGMA synchronous = NORMAL');
        try {
          return work(database);
        } finally {
          database.exec(`PRAGMA synchronous = ${original.synchronous}`);
        }
      } finally {
        database.exec(`PRAGMA busy_timeout = ${original.busyTimeout}`);
      }
    });
  }

  #sweepLater(): void {
    const { sweepInterval } = this.#settings;
    if (sweepInterval === Infinity) return;
    const timer = startIdleTimer(async () => {
      const current = (): boolean => this.#sweeper === timer;
      try {
        await this.#sweep(current);
      } catch (error) {
        if (!current() || (this.#database && isClosed(this.#database))) return;
        for (const listener of this.listeners) listener(error);
      }
      if (current()) this.#sweepLater();
    }, sweepInterval);
    this.#sweeper = timer;
  }

  async #sweep(current: () => boolean): Promise<void> {
    const now = Date.now();
    for (const name of ['entries', 'records'] as const) {
      // A read comes first, so that the write lock is taken only if a row has expired.
      while (current() && (await this.read((tables) => tables[name].hasExpired(now)))) {
        if (current()) await this.write((tables) => tables[name].sweep(now));
        await nextIteration();
      }
    }
  }
}
