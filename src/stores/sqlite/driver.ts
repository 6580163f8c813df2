import { ArgumentError, reasonOf, show } from '../../support/errors.js';

/** An open better-sqlite3, libsql or `node:sqlite` database. */
export interface SqliteDatabase {
  exec(sql: string): unknown;
  prepare(sql: string): object;
  close(): unknown;
}

type Parameter = string | number | null;
type Row = Record<string, unknown>;

/** What the statements of all three drivers can do. */
export interface Statement {
  get(...parameters: Parameter[]): Row | undefined;
  all(...parameters: Parameter[]): Row[];
  run(...parameters: Parameter[]): { changes: number | bigint };
}

export function prepare(database: SqliteDatabase, sql: string): Statement {
  return database.prepare(sql) as Statement;
}

export function isDatabase(value: unknown): value is SqliteDatabase {
  if (typeof value !== 'object' || value === null) return false;
  // The sqlite3 package has the same method names, but answers through callbacks.
  if ('parallelize' in value) return false;
  return ['exec', 'prepare', 'close'].every(
    (name) => typeof Reflect.get(value, name) === 'function',
  );
}

export function isClosed(database: SqliteDatabase): boolean {
  return Reflect.get(database, 'isOpen') === false || Reflect.get(database, 'open') === false;
}

/** True if trying again may help: another process has the lock, or the user is writing. */
export function isBusy(error: unknown): boolean {
  return /database( \w+)? is locked|locking protocol|(within|inside) a transaction|statements in progress/.test(
    reasonOf(error),
  );
}

/**
 * Runs `work` although the application is iterating over a query on the same connection.
 *
 * better-sqlite3 refuses every write then, lest it change the rows being read, unless its unsafe
 * mode is on. The store writes only its own tables. It cannot wait, since the loop may be awaiting it.
 */
export function despiteIterators<T>(database: SqliteDatabase, work: () => T): T {
  const { unsafeMode } = database as { unsafeMode?(on: boolean): unknown };
  if (!unsafeMode || !refusesWrites(database)) return work();
  unsafeMode.call(database, true);
  try {
    return work();
  } finally {
    unsafeMode.call(database, false);
  }
}

function refusesWrites(database: SqliteDatabase): boolean {
  try {
    database.exec('');
    return false;
  } catch (error) {
    return reasonOf(error).includes('busy executing a query');
  }
}

export function openFile(path: string, owner: string): SqliteDatabase {
  const sqlite = process.getBuiltinModule('node:sqlite') as
    | { DatabaseSync: new (path: string) => SqliteDatabase }
    | undefined;
  if (!sqlite) {
    throw new ArgumentError(
      'INVALID_STORE',
      `${owner} cannot open ${show(path)}: Node.js ${process.versions.node} has no ` +
        'node:sqlite. Use Node.js 22.13 or later, or pass a better-sqlite3 or libsql database.',
    );
  }
  try {
    return new sqlite.DatabaseSync(path);
  } catch (cause) {
    throw new ArgumentError(
      'INVALID_STORE',
      `${owner} cannot open ${show(path)}: ${reasonOf(cause)}. ` +
        'Give the path of a file in a folder that exists and is writable.',
      { cause },
    );
  }
}
