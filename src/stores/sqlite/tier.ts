import { setImmediate as nextIteration } from 'node:timers/promises';
import { TierError } from '../../support/errors.js';
import { type Entry, keptUntil } from '../../tier/entry.js';
import { LIMIT_PREFIX, PROBE_KEY } from '../../tier/keys.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import { type KeyPattern, matches } from '../../tier/pattern.js';
import type { AsyncTier, Spared, TierContext } from '../../tier/tier.js';
import type { Codec } from '../codec/index.js';
import { packText, readText } from '../text-entries.js';
import type { SqliteStorage } from './storage.js';
import { type ListedRow, SLICE, type SqliteTable } from './table.js';

export class SqliteTier implements AsyncTier {
  readonly kind = 'sqlite';
  readonly sync = false;
  readonly inProcess = false;
  readonly ownsData = true;
  readonly maxBatch = SLICE;
  readonly atomic = true;
  readonly leases = false;
  readonly fenced = false;
  readonly #storage: SqliteStorage;
  readonly #codec: Codec;
  readonly #ttl: () => number | undefined;
  readonly #onError: (error: unknown) => void;

  constructor(
    storage: SqliteStorage,
    codec: Codec,
    context: TierContext,
    ttl: () => number | undefined,
  ) {
    this.#storage = storage;
    this.#codec = codec;
    this.#ttl = ttl;
    this.#onError = (error) => context.onError(error);
    storage.listeners.add(this.#onError);
  }

  get defaultTtl(): number | undefined {
    return this.#ttl();
  }

  pack(_key: string, entry: Entry): Packed {
    return packText(this.#codec, entry);
  }

  read(keys: readonly string[]): Promise<ReadResult[]> {
    return this.#storage.read(({ entries }) => {
      const now = Date.now();
      return keys.map((key) => readText(this.#codec, entries.get(key, now), now));
    });
  }

  apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const access = operations.every(({ type }) => type === 'inspect') ? 'read' : 'write';
    return this.#storage[access](({ entries }) => {
      const now = Date.now();
      return operations.map((operation) => this.#applyOne(entries, operation, now));
    });
  }

  clear(spared?: Spared): AsyncIterable<unknown> {
    return this.#deleteWhere('', (key) => !key.startsWith(LIMIT_PREFIX) && !spared?.(key));
  }

  deleteMatching(pattern: KeyPattern, spared?: Spared): AsyncIterable<string[]> {
    return this.#deleteWhere(pattern[0] ?? '', (key) => matches(pattern, key) && !spared?.(key));
  }

  keys(pattern: KeyPattern): AsyncIterable<string[]> {
    return this.#walk('read', pattern[0] ?? '', (rows) =>
      rows.filter(({ key, live }) => live && matches(pattern, key)),
    );
  }

  async ping(): Promise<void> {
    await this.read([PROBE_KEY]);
  }

  async close(): Promise<void> {
    this.#storage.listeners.delete(this.#onError);
  }

  #applyOne(table: SqliteTable, operation: Operation, now: number): Outcome {
    const { key } = operation;
    switch (operation.type) {
      case 'set':
        return put(table, key, operation.packed);
      case 'delete':
        return put(table, key, undefined);
      case 'inspect': {
        // The stored text serves as the version, since any change alters it.
        const version = table.get(key, now);
        return { entry: readText(this.#codec, version, now), version };
      }
      case 'swap':
        return table.get(key, now) === operation.version && put(table, key, operation.packed);
      default:
        return new TierError('TIER_UNSUPPORTED', 'A SQLite store has no leases.');
    }
  }

  #deleteWhere(prefix: string, test: (key: string) => boolean): AsyncIterable<string[]> {
    return this.#walk('write', prefix, (rows, table) => {
      const matching = rows.filter(({ key }) => test(key));
      for (const { key } of matching) table.delete(key);
      return matching.filter(({ live }) => live);
    });
  }

  /** Visits the rows under `prefix` a slice at a time, and yields the keys that `visit` picks. */
  async *#walk(
    access: 'read' | 'write',
    prefix: string,
    visit: (rows: ListedRow[], table: SqliteTable) => ListedRow[],
  ): AsyncIterable<string[]> {
    let after: string | undefined;
    do {
      if (after !== undefined) await nextIteration();
      const [picked, last] = await this.#storage[access](({ entries }) => {
        const rows = entries.list(prefix, after, Date.now());
        return [visit(rows, entries), rows[SLICE - 1]] as const;
      });
      after = last?.key;
      yield picked.map(({ key }) => key);
    } while (after !== undefined);
  }
}

function put(table: SqliteTable, key: string, packed: Packed | undefined): true {
  if (packed?.text === undefined) table.delete(key);
  else table.set(key, packed.text, keptUntil(packed.entry));
  return true;
}
