import { ArgumentError, show } from '../../support/errors.js';
import { prepare, type SqliteDatabase } from './driver.js';

/** Raise it for any change that an earlier release would misread. See docs/storage-format.md. */
const VERSION = 1;

export type TableName = 'entries' | 'records';

/** Triggers keep the counts, since `count(*)` reads a whole index. */
function tableSchema(name: TableName): string {
  return `
    CREATE TABLE tierkeep_${name} (
      namespace TEXT NOT NULL,
      key TEXT NOT NULL,
      until INTEGER,
      written INTEGER NOT NULL,
      value TEXT NOT NULL,
      UNIQUE (namespace, key)
    );
    CREATE INDEX tierkeep_${name}_until ON tierkeep_${name} (until) WHERE until IS NOT NULL;
    CREATE INDEX tierkeep_${name}_written ON tierkeep_${name} (namespace, written);
    CREATE TRIGGER tierkeep_${name}_added AFTER INSERT ON tierkeep_${name} BEGIN
      INSERT INTO tierkeep_counts (namespace, ${name}) VALUES (new.namespace, 1)
      ON CONFLICT (namespace) DO UPDATE SET ${name} = ${name} + 1;
    END;
    CREATE TRIGGER tierkeep_${name}_removed AFTER DELETE ON tierkeep_${name} BEGIN
      UPDATE tierkeep_counts SET ${name} = ${name} - 1 WHERE namespace = old.namespace;
    END;`;
}

// The version has a table of its own because `user_version` may belong to the application.
const SCHEMA = `
  CREATE TABLE tierkeep_schema (version INTEGER NOT NULL);
  INSERT INTO tierkeep_schema VALUES (${VERSION});
  CREATE TABLE tierkeep_counts (
    namespace TEXT PRIMARY KEY,
    entries INTEGER NOT NULL DEFAULT 0,
    records INTEGER NOT NULL DEFAULT 0
  ) WITHOUT ROWID;
  ${tableSchema('entries')}
  ${tableSchema('records')}`;

/** Makes the database ready. It writes nothing until it knows that the database is one of ours. */
export function ensureSchema(database: SqliteDatabase): void {
  const present = hasSchema(database);
  database.exec('PRAGMA journal_mode = WAL');
  if (present) return;
  inTransaction(database, () => {
    // Another process may have been first.
    if (!hasSchema(database)) database.exec(SCHEMA);
  });
}

/** Takes the write lock first, so that nothing inside can fail for want of it. */
export function inTransaction<T>(database: SqliteDatabase, work: () => T): T {
  // This fails while the application is reading the rows of a write (`RETURNING`), which a rollback
  // of ours would undo.
  database.exec('SAVEPOINT tierkeep; RELEASE tierkeep');
  database.exec('BEGIN IMMEDIATE');
  try {
    const result = work();
    database.exec('COMMIT');
    return result;
  } catch (error) {
    try {
      database.exec('ROLLBACK');
    } catch {
      // After some errors, such as a full disk, SQLite has rolled back already.
    }
    throw error;
  }
}

function hasSchema(database: SqliteDatabase): boolean {
  const listed = "SELECT name FROM sqlite_master WHERE name = 'tierkeep_schema'";
  if (prepare(database, listed).all().length === 0) return false;
  const [row] = prepare(database, 'SELECT version FROM tierkeep_schema').all();
  const version = Number(row?.version);
  if (version === VERSION) return true;
  throw new ArgumentError(
    'INVALID_STORE',
    `The SQLite database has schema version ${show(version)}, and this release of tierkeep ` +
      `reads ${VERSION}. Upgrade tierkeep, or use another file.`,
  );
}
