import { statSync } from 'node:fs';
import { ignore } from '../../support/errors.js';
import { prepare, type SqliteDatabase } from './driver.js';

/** SQLite's own checkpoints keep a lone writer's log just over 4 MiB. */
const MAX_LOG_BYTES = 6 * 2 ** 20;

/**
 * Returns a function that empties the write-ahead log if it has grown too long.
 *
 * SQLite's own checkpoint lets other processes write meanwhile. While they keep at it, it never
 * reaches the end of the log: the file grows without bound, and every commit syncs the disk to try
 * again. This one locks them out. It gives up if a lock is taken, and the next commit tries again.
 */
export function logTrimmer(database: SqliteDatabase): () => void {
  const file = prepare(database, 'PRAGMA database_list').all()[0]?.file;
  if (!file) return ignore;
  return () => {
    try {
      if (statSync(`${file}-wal`).size > MAX_LOG_BYTES) {
        database.exec('PRAGMA wal_checkpoint(TRUNCATE)');
      }
    } catch {
      // The write has been committed, so it must not be reported as failed, or be tried again.
    }
  };
}
