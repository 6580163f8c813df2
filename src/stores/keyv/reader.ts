import type { Keyv } from 'keyv';
import { reasonOf } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { ReadResult } from '../../tier/operations.js';
import { asKeyv6, hasHooks, isCustomised, type Keyv6, runHooks } from './shape.js';
import type { KeyMapper } from './stored-keys.js';
import { fromRow, unreadable } from './stored-values.js';
import type { TextForm } from './text-form.js';
import { Undecodable, type Watch } from './watch.js';

/** What a tier's reader and writer share. */
export interface Access {
  /** The user's Keyv. Calls go to the watch's. */
  readonly keyv: Keyv;
  readonly watch: Watch;
  readonly storedKey: KeyMapper;
  readonly textForm: TextForm | undefined;
  /** Whether the adapter has this batch method, and it is worth using. */
  batches(method: 'getMany' | 'setMany' | 'deleteMany'): boolean;
}

const RAW = { raw: true } as const;

export class Reader {
  readonly #access: Access;
  readonly #keyv6: Keyv6 | undefined;

  constructor(access: Access) {
    this.#access = access;
    this.#keyv6 = asKeyv6(access.keyv);
  }

  async read(keys: readonly string[]): Promise<ReadResult[]> {
    const { watch, storedKey, textForm } = this.#access;
    const only = keys.length === 1 ? storedKey(keys[0] as string) : undefined;
    const before = watch.errors;
    let rows: unknown[];
    watch.countRead(1);
    try {
      rows =
        only === undefined ? await this.#fetchMany(keys.map(storedKey)) : [await this.#fetch(only)];
    } catch (error) {
      return this.#blame(keys, error);
    } finally {
      watch.countRead(-1);
    }
    if (watch.errors !== before && rows.includes(undefined)) return this.#blame(keys, watch.latest);
    if (textForm) rows = await Promise.all(rows.map((row) => decodeText(row, textForm)));
    const now = Date.now();
    return rows.map((row, at) => toResult(keys[at] as string, row, now));
  }

  /**
   * Throws `error`, unless it is plainly one row's fault: a subclass's rows are parsed unmarked, and
   * Redis fails the GET of a key that holds a list or a hash. Then it finds out which row.
   */
  async #blame(keys: readonly string[], error: unknown): Promise<ReadResult[]> {
    if (!(error instanceof SyntaxError) && !reasonOf(error).startsWith('WRONGTYPE')) throw error;
    if (keys.length === 1) return keys.map((key) => unreadable(key, error));
    const results: ReadResult[] = [];
    for (const key of keys) results.push(...(await this.read([key])));
    return results;
  }

  #fetch(key: string): Promise<unknown> {
    const { keyv, watch } = this.#access;
    if (!this.#keyv6) return watch.readingKeyv.get(key, RAW);
    return hasHooks(keyv, 'get') && !hasHooks(keyv, 'getRaw')
      ? this.#fetchWithGetHooks(key, this.#keyv6)
      : watch.readingKeyv.getRaw(key);
  }

  /** Keyv 6's `get` does not tell the expiry, and its `getRaw` runs hooks of another name. */
  async #fetchWithGetHooks(key: string, keyv6: Keyv6): Promise<unknown> {
    await runHooks(keyv6, ['before:get', 'preGet'], { key });
    const value = await this.#access.watch.readingKeyv.getRaw(key);
    await runHooks(keyv6, ['after:get', 'postGet'], { key, value });
    return value;
  }

  async #fetchMany(keys: readonly (string | undefined)[]): Promise<unknown[]> {
    const { keyv, watch, batches } = this.#access;
    const held = keys.filter((key) => key !== undefined);
    const together =
      held.length > 1 &&
      batches('getMany') &&
      !isCustomised(keyv, 'get') &&
      !isCustomised(keyv, 'getRaw');
    let rows: unknown[];
    if (!together) rows = await Promise.all(held.map((key) => this.#fetch(key)));
    else if (this.#keyv6) rows = await watch.readingKeyv.getManyRaw(held);
    // Keyv 5's `getManyRaw` drops every row that an adapter has already parsed.
    else rows = await watch.readingKeyv.getMany(held, RAW);

    let next = 0;
    return keys.map((key) => (key === undefined ? undefined : rows[next++]));
  }
}

async function decodeText(row: unknown, textForm: TextForm): Promise<unknown> {
  if (typeof row !== 'object' || row === null || !('value' in row)) return row;
  const value = await textForm.decode(row.value).catch((cause) => new Undecodable(cause));
  return { ...row, value };
}

function toResult(key: string, row: unknown, now: number): ReadResult {
  if (row === undefined) return undefined;
  try {
    const entry = fromRow(row);
    if (entry.value instanceof Undecodable) return unreadable(key, entry.value.cause);
    return now < keptUntil(entry) ? entry : undefined;
  } catch (cause) {
    return unreadable(key, cause);
  }
}
