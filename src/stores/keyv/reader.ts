import { attempt } from '../../support/deferred.js';
import { reasonOf, toError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { ReadResult } from '../../tier/operations.js';
import type { Binding } from './binding.js';
import { Undecodable } from './call-views.js';
import { asKeyv6, hasHooks, type Keyv6, runHooks } from './shape.js';
import type { SharedKeyv } from './shared-keyv.js';
import { fromRow, unreadable } from './stored-values.js';
import type { TextForm } from './text-form.js';

const RAW = { raw: true } as const;

/** Reads entries through a Keyv's `get` or `getMany`. */
export class KeyvReader {
  readonly #shared: SharedKeyv;
  readonly #keyv6: Keyv6 | undefined;

  constructor(shared: SharedKeyv) {
    this.#shared = shared;
    this.#keyv6 = asKeyv6(shared.keyv);
  }

  read(binding: Binding, keys: readonly string[], isBatchCall: boolean): Promise<ReadResult[]> {
    if (binding.usesBatch('get', keys.length, isBatchCall)) return this.#readBatch(binding, keys);
    if (keys.length === 1) return this.#readOne(binding, keys[0] as string);
    return this.#readEach(binding, keys);
  }

  readDirectly<T>(
    binding: Binding,
    key: string,
    now: number,
    then: (result: ReadResult) => T | Promise<T>,
  ): Promise<T> | undefined {
    const { watch } = this.#shared;
    const stored = binding.storedKey(key);
    if (stored === undefined || !binding.isDirect(now)) return undefined;
    const { forReads } = watch.views;
    watch.startRead();
    const row: Promise<unknown> = this.#keyv6 ? forReads.getRaw(stored) : forReads.get(stored, RAW);
    return row.then(
      (found) => {
        watch.endRead();
        return then(toResult(key, found, now));
      },
      (error) => {
        watch.endRead();
        return then(isFaultOfRow(error) ? unreadable(key, error) : toError(error));
      },
    );
  }

  #readOne(binding: Binding, key: string): Promise<[ReadResult]> {
    const { storedKey, textForm } = binding;
    const stored = storedKey(key);
    if (stored === undefined) return Promise.resolve([undefined]);
    const { watch } = this.#shared;
    const { errors } = watch;
    const failed = (error: unknown): [ReadResult] => {
      watch.endRead();
      if (isFaultOfRow(error)) return [unreadable(key, error)];
      throw error;
    };
    const convert = (row: unknown): [ReadResult] => [toResult(key, row, Date.now())];
    watch.startRead();
    return attempt(() => this.#get(stored)).then((row) => {
      if (row === undefined && watch.errors !== errors) return failed(watch.latest);
      watch.endRead();
      watch.answers++;
      return textForm ? decodeText(row, textForm).then(convert) : convert(row);
    }, failed);
  }

  async #readEach(binding: Binding, keys: readonly string[]): Promise<ReadResult[]> {
    const results = await Promise.all(keys.map((key) => this.#readOne(binding, key)));
    return results.map(([result]) => result);
  }

  /**
   * A batch holds each key once. A repeat gets a call of its own, so that no two callers share the
   * object that was parsed, and so does a key that the store cannot hold.
   */
  async #readBatch(binding: Binding, keys: readonly string[]): Promise<ReadResult[]> {
    const positions = new Map<string, number>();
    const others: number[] = [];
    for (let at = 0; at < keys.length; at++) {
      const stored = binding.storedKey(keys[at] as string);
      if (stored === undefined || positions.has(stored)) others.push(at);
      else positions.set(stored, at);
    }
    if (others.length === 0) return this.#readDistinct(binding, keys, [...positions.keys()]);

    const distinct = [...positions.values()];
    const keysAt = (list: number[]): string[] => list.map((at) => keys[at] as string);
    const [batched, single] = await Promise.all([
      this.#readDistinct(binding, keysAt(distinct), [...positions.keys()]),
      this.#readEach(binding, keysAt(others)),
    ]);
    const results = new Array<ReadResult>(keys.length);
    for (const [index, at] of distinct.entries()) results[at] = batched[index];
    for (const [index, at] of others.entries()) results[at] = single[index];
    return results;
  }

  async #readDistinct(
    binding: Binding,
    keys: readonly string[],
    stored: string[],
  ): Promise<ReadResult[]> {
    if (keys.length === 0) return [];
    const { watch, disconnects } = this.#shared;
    const { forReads } = watch.views;
    const { errors } = watch;
    let rows: unknown[];
    watch.startRead();
    try {
      // Keyv 5's `getManyRaw` drops every row that an adapter has already parsed.
      rows = await (this.#keyv6 ? forReads.getManyRaw(stored) : forReads.getMany(stored, RAW));
      if (watch.errors !== errors && rows.includes(undefined)) throw watch.latest;
    } catch (error) {
      if (disconnects !== this.#shared.disconnects) throw error;
      if (!binding.retriesSingly('get', error)) throw error;
      return this.#readEach(binding, keys);
    } finally {
      watch.endRead();
    }
    watch.answers++;
    const { textForm } = binding;
    if (textForm) rows = await Promise.all(rows.map((row) => decodeText(row, textForm)));
    const now = Date.now();
    return keys.map((key, at) => toResult(key, rows[at], now));
  }

  #get(key: string): Promise<unknown> {
    const { keyv, watch } = this.#shared;
    if (!this.#keyv6) return watch.views.forReads.get(key, RAW);
    return hasHooks(keyv, 'get') && !hasHooks(keyv, 'getRaw')
      ? this.#getWithHooks(key, this.#keyv6)
      : watch.views.forReads.getRaw(key);
  }

  /** Keyv 6's `get` does not tell the expiry, and its `getRaw` runs hooks of another name. */
  async #getWithHooks(key: string, keyv6: Keyv6): Promise<unknown> {
    await runHooks(keyv6, ['before:get', 'preGet'], { key });
    const value = await this.#shared.watch.views.forReads.getRaw(key);
    await runHooks(keyv6, ['after:get', 'postGet'], { key, value });
    return value;
  }
}

/**
 * True if the store works and one row is at fault: a subclass or an old Keyv throws on a row that it
 * cannot parse, and Redis fails the GET of a key that holds a list or a hash.
 */
function isFaultOfRow(error: unknown): boolean {
  return error instanceof SyntaxError || reasonOf(error).startsWith('WRONGTYPE');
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
