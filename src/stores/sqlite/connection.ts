import { ArgumentError, reasonOf, TierError, TierkeepError } from '../../support/errors.js';
import { invalidArgument } from '../../support/validate.js';
import {
  despiteIterators,
  isBusy,
  isClosed,
  isDatabase,
  openFile,
  prepare,
  type SqliteDatabase,
} from './driver.js';
import { LockQueue } from './lock-queue.js';
import { logTrimmer } from './log.js';
import { inTransaction } from './schema.js';

export function checkDatabase(database: string | SqliteDatabase, owner: string): void {
  if (typeof database === 'string' ? database !== '' : isDatabase(database)) return;
  const expected = 'a file path, or an open better-sqlite3, libsql or node:sqlite database';
  throw invalidArgument(`The database of ${owner}`, database, expected);
}

/** One connection that never sleeps on a lock. It opens again after `close`. */
export class SqliteConnection<Tables> {
  readonly #source: string | SqliteDatabase;
  readonly #owner: string;
  readonly #setUp: (database: SqliteDatabase) => Tables;
  // Under WAL a reader need not wait for a writer, so each has a queue.
  readonly #reads: LockQueue;
  readonly #writes: LockQueue;
  #database: SqliteDatabase | undefined;
  #tables: Tables | undefined;
  #trimLog: (() => void) | undefined;
  /** The connection's settings as they were when we got it. */
  #original: { busyTimeout: number; synchronous?: number } | undefined;

  /** `setUp` makes the schema if need be, and what the work of `read` and `write` is given. */
  constructor(
    source: string | SqliteDatabase,
    owner: string,
    busyTimeout: number,
    setUp: (database: SqliteDatabase) => Tables,
  ) {
    this.#source = source;
    this.#owner = owner;
    this.#setUp = setUp;
    this.#reads = new LockQueue(busyTimeout);
    this.#writes = new LockQueue(busyTimeout);
  }

  /** Whether the user has closed the database that they gave us. */
  get isClosedByUser(): boolean {
    return this.#database !== undefined && isClosed(this.#database);
  }

  /** Opens now, and throws `INVALID_STORE` if the database cannot be used. */
  check(): void {
    try {
      this.#open();
    } catch (cause) {
      // Another process is setting the file up. The first call finishes the job.
      if (isBusy(cause)) return;
      this.close();
      if (cause instanceof TierkeepError) throw cause;
      throw new ArgumentError(
        'INVALID_STORE',
        `${this.#owner} cannot use the database: ${reasonOf(cause)}. ` +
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
        const committed = inTransaction(database, () => work(tables));
        this.#trimLog?.();
        return committed;
      });
    });
  }

  /** A database that the user opened stays open. */
  close(): void {
    this.#reads.abandon();
    this.#writes.abandon();
    if (typeof this.#source === 'string') this.#database?.close();
    this.#database = this.#tables = undefined;
  }

  #connection(): SqliteDatabase {
    const source = this.#source;
    this.#database ??= typeof source === 'string' ? openFile(source, this.#owner) : source;
    if (!isClosed(this.#database)) return this.#database;
    throw new TierError('TIER_CLOSED', 'The SQLite database is closed. Pass one that is open.');
  }

  #open(): Tables {
    const database = this.#connection();
    if (this.#tables) return this.#tables;
    const tables = this.#withoutBlocking(this.#setUp);
    this.#trimLog = logTrimmer(database);
    this.#tables = tables;
    return tables;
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
}
