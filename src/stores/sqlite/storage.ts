import { setImmediate as nextIteration } from 'node:timers/promises';
import { startIdleTimer } from '../../support/timers.js';
import { SqliteConnection } from './connection.js';
import type { SqliteDatabase } from './driver.js';
import { ensureSchema } from './schema.js';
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

/** A store's tables and their sweeper. It opens again after `close`. */
export class SqliteStorage {
  /** Told when a sweep of expired rows fails. */
  readonly listeners = new Set<(error: unknown) => void>();
  readonly #settings: Settings;
  readonly #connection: SqliteConnection<Tables>;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(source: string | SqliteDatabase, settings: Settings) {
    const { namespace, max, maxRecords, busyTimeout } = settings;
    this.#settings = settings;
    this.#connection = new SqliteConnection(source, 'sqliteStore', busyTimeout, (database) => {
      ensureSchema(database);
      const entries = new SqliteTable(database, 'entries', namespace, max);
      const records = new SqliteTable(database, 'records', namespace, maxRecords);
      this.#sweepLater();
      return { entries, records };
    });
    this.#connection.check();
  }

  read<T>(work: (tables: Tables) => T): Promise<T> {
    return this.#connection.read(work);
  }

  /** Runs `work` in one transaction, with every other process locked out. */
  write<T>(work: (tables: Tables) => T): Promise<T> {
    return this.#connection.write((tables) => {
      const result = work(tables);
      tables.entries.trim();
      tables.records.trim();
      return result;
    });
  }

  close(): void {
    clearTimeout(this.#sweeper);
    this.#sweeper = undefined;
    this.#connection.close();
  }

  #sweepLater(): void {
    const { sweepInterval } = this.#settings;
    if (sweepInterval === Infinity) return;
    const timer = startIdleTimer(async () => {
      const current = (): boolean => this.#sweeper === timer;
      try {
        await this.#sweep(current);
      } catch (error) {
        if (!current() || this.#connection.isClosedByUser) return;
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
