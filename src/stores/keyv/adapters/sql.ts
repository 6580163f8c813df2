import { hasMethods } from '../shape.js';
import { type AdapterProfile, PAGE_SIZE, withoutPrefix } from './profile.js';

/** The members that @keyv/postgres 2 and @keyv/sqlite 4 share. */
interface SqlAdapter {
  readonly opts?: { dialect?: string; schema?: string; table?: string; keySize?: number };
  query(sql: string, values: unknown[]): Promise<{ key: string }[]>;
}

/** Postgres refuses an index row of more than about 2,700 bytes. */
const MAX_INDEXED_BYTES = 2600;

/** @keyv/postgres keeps one pool for the whole process, and any instance's disconnect ends it. */
let postgresUsers = 0;

export function sqlProfile(adapter: object, prefix: string): AdapterProfile | undefined {
  if (!hasMethods(adapter, 'query') || 'capabilities' in adapter) return undefined;
  const sql = adapter as SqlAdapter;
  const { dialect, schema, table, keySize = 255 } = sql.opts ?? {};
  if (dialect !== 'postgres' && dialect !== 'sqlite') return undefined;

  // The names are spelled as the adapter spells them. Its own LIKE reads `_` and `%` as wildcards.
  const page =
    `SELECT key FROM ${dialect === 'postgres' ? `${schema}.${table}` : table} ` +
    `WHERE key > $1 AND substr(key, 1, length($2)) = $2 ORDER BY key LIMIT ${PAGE_SIZE}`;
  const common: AdapterProfile = {
    ownsData: prefix !== '',
    clearsByListing: () => true,
    mangles: (key) => key.includes('\0'),
    async *list() {
      for (let after: string | undefined = ''; after !== undefined; ) {
        const keys: string[] = (await sql.query(page, [after, prefix])).map((row) => row.key);
        after = keys[PAGE_SIZE - 1];
        yield withoutPrefix(keys, prefix);
      }
    },
  };
  if (dialect === 'sqlite') return common;

  postgresUsers++;
  return {
    ...common,
    // The tested release is the first to have `setMany`.
    batches: hasMethods(adapter, 'setMany'),
    locksRows: true,
    // No digest stands in for a long key, since deleting by prefix or pattern would miss it.
    fit(key) {
      const full = prefix + key;
      const tooLong = full.length > keySize && [...full].length > keySize;
      return tooLong || Buffer.byteLength(full) > MAX_INDEXED_BYTES ? undefined : key;
    },
    keyAdvice:
      `Its key column holds ${keySize} characters, the namespace included. ` +
      'Hash the key, or make the table with a larger keySize',
    release: () => --postgresUsers === 0,
  };
}
