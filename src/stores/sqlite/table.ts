import type { Records } from '../../tier/abilities.js';
import { prepare, type SqliteDatabase, type Statement } from './driver.js';
import type { TableName } from './schema.js';

/** The most rows that one step lists or sweeps, so that it holds the lock and the thread briefly. */
export const SLICE = 500;

export interface ListedRow {
  readonly key: string;
  readonly live: boolean;
}

/** One namespace's expiring rows in one table. Writes must be inside a transaction. */
export class SqliteTable implements Records {
  readonly #namespace: string;
  readonly #max: number;
  readonly #sql: Record<keyof ReturnType<typeof statements>, Statement>;
  #grown = 0;

  constructor(database: SqliteDatabase, name: TableName, namespace: string, max: number) {
    this.#namespace = toColumn(namespace);
    this.#max = max;
    this.#sql = Object.fromEntries(
      Object.entries(statements(name)).map(([use, sql]) => [use, prepare(database, sql)]),
    ) as Record<keyof ReturnType<typeof statements>, Statement>;
  }

  get(key: string, now: number): string | undefined {
    const row = this.#sql.get.get(this.#namespace, toColumn(key), now);
    return row && String(row.value);
  }

  set(key: string, text: string, until: number): void {
    const expiry = until === Infinity ? null : Math.ceil(until);
    this.#sql.set.run(this.#namespace, toColumn(key), expiry, Date.now(), text);
    this.#grown++;
  }

  delete(key: string): void {
    this.#sql.delete.run(this.#namespace, toColumn(key));
  }

  /**
   * Up to `SLICE` rows whose keys start with `prefix`, in order, after the key `after`. Such keys
   * are neighbours in the index, so no LIKE pattern is needed and nothing has to be escaped for one.
   */
  list(prefix: string, after: string | undefined, now: number): ListedRow[] {
    // No stored key holds the character 0, so none lies between `after` and `after` + 1.
    const from = after === undefined ? toColumn(prefix) : `${toColumn(after)}\x01`;
    return this.#sql.list
      .all(now, this.#namespace, from)
      .map((row) => ({ key: fromColumn(String(row.key)), live: Number(row.live) === 1 }))
      .filter(({ key }) => key.startsWith(prefix));
  }

  hasExpired(now: number): boolean {
    return this.#sql.anyExpired.get(now) !== undefined;
  }

  /** Removes a slice of expired rows, of any namespace. */
  sweep(now: number): void {
    this.#sql.sweep.run(now);
  }

  /** Gets back within the limit after writes: expired rows go first, then those written longest ago. */
  trim(): void {
    const grown = this.#grown;
    this.#grown = 0;
    if (grown === 0 || this.#excess() <= 0) return;
    this.sweep(Date.now());
    // A limit that has been lowered is reached over several writes.
    const excess = Math.min(this.#excess(), grown + SLICE);
    if (excess > 0) this.#sql.evict.run(this.#namespace, excess);
  }

  #excess(): number {
    return Number(this.#sql.count.get(this.#namespace)?.count ?? 0) - this.#max;
  }
}

function statements(name: TableName) {
  const table = `tierkeep_${name}`;
  const live = '(until IS NULL OR until > ?)';
  const remove = (rows: string): string =>
    `DELETE FROM ${table} WHERE rowid IN (SELECT rowid FROM ${table} WHERE ${rows})`;
  return {
    get: `SELECT value FROM ${table} WHERE namespace = ? AND key = ? AND ${live}`,
    set: `INSERT INTO ${table} (namespace, key, until, written, value) VALUES (?, ?, ?, ?, ?)
      ON CONFLICT (namespace, key) DO UPDATE
      SET until = excluded.until, written = excluded.written, value = excluded.value`,
    delete: `DELETE FROM ${table} WHERE namespace = ? AND key = ?`,
    list: `SELECT key, ${live} AS live FROM ${table}
      WHERE namespace = ? AND key >= ? ORDER BY key LIMIT ${SLICE}`,
    count: `SELECT ${name} AS count FROM tierkeep_counts WHERE namespace = ?`,
    anyExpired: `SELECT 1 FROM ${table} WHERE until <= ? LIMIT 1`,
    sweep: remove(`until <= ? LIMIT ${SLICE}`),
    evict: remove('namespace = ? ORDER BY written LIMIT ?'),
  };
}

/** Some drivers cut text at the character 0. This keeps keys distinct, and prefixes as prefixes. */
function toColumn(key: string): string {
  return key.replaceAll('\x01', '\x01b').replaceAll('\0', '\x01a');
}

function fromColumn(text: string): string {
  return text.replaceAll('\x01a', '\0').replaceAll('\x01b', '\x01');
}
