import { reasonOf, show, TierError, ValueError } from '../../support/errors.js';
import { type Entry, keptUntil } from '../../tier/entry.js';
import type { Operation, Outcome } from '../../tier/operations.js';
import { StoreThrew } from '../../tier/tier.js';
import type { Access } from './reader.js';
import { isCustomised } from './shape.js';
import { toStoredValue } from './stored-values.js';

/** A write of one key. Without an entry it is a delete. */
interface Change {
  readonly key: string;
  readonly entry: Entry | undefined;
  outcome: Outcome;
}

export class Writer {
  readonly #access: Access;

  constructor(access: Access) {
    this.#access = access;
  }

  async apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const [only] = operations;
    if (only !== undefined && operations.length === 1) {
      const change = this.#changeFor(only);
      if (change !== undefined) await this.#sendOne(change);
      return [change?.outcome ?? true];
    }
    const changes = operations.map((operation) => this.#changeFor(operation));
    const last = new Map<string, Change>();
    for (const change of changes) if (change !== undefined) last.set(change.key, change);
    await this.#send([...last.values()]);
    return changes.map((change) => (change && last.get(change.key)?.outcome) ?? true);
  }

  /** Deletes keys as the store listed them, and throws if that failed. */
  async sweep(keys: readonly string[]): Promise<void> {
    const changes: Change[] = keys.map((key) => ({ key, entry: undefined, outcome: true }));
    await this.#send(changes);
    for (const { outcome } of changes) if (outcome instanceof Error) throw outcome;
  }

  /** Calls the Keyv's own `clear`, and throws if that failed. */
  async clear(): Promise<void> {
    const change: Change = { key: '', entry: undefined, outcome: true };
    await this.#call([change], () => this.#access.watch.keyv.clear());
    if (change.outcome instanceof Error) throw change.outcome;
  }

  #changeFor(operation: Operation): Change | undefined {
    if (operation.type !== 'set' && operation.type !== 'delete') {
      throw new TierError('TIER_UNSUPPORTED', `A Keyv cannot ${operation.type} a key.`);
    }
    // `pack` refuses a key that the store cannot hold, so there is nothing to delete either.
    const key = this.#access.storedKey(operation.key);
    if (key === undefined) return undefined;
    const entry = operation.type === 'set' ? operation.packed.entry : undefined;
    const live = entry !== undefined && Date.now() < keptUntil(entry);
    return { key, entry: live ? entry : undefined, outcome: true };
  }

  #send(changes: Change[]): Promise<unknown> {
    const { keyv, watch, batches } = this.#access;
    const sets = changes.filter((change) => change.entry);
    const deletes = changes.filter((change) => !change.entry);
    const calls: Promise<void>[] = [];

    if (sets.length > 1 && batches('setMany') && !isCustomised(keyv, 'set')) {
      // Two SQL statements that lock the same rows in different orders can deadlock.
      sets.sort((a, b) => (a.key < b.key ? -1 : 1));
      calls.push(this.#call(sets, () => this.#setMany(sets)));
    } else calls.push(...sets.map((change) => this.#sendOne(change)));

    if (deletes.length > 1 && batches('deleteMany') && !isCustomised(keyv, 'delete')) {
      calls.push(this.#call(deletes, () => watch.keyv.deleteMany(deletes.map(({ key }) => key))));
    } else calls.push(...deletes.map((change) => this.#sendOne(change)));

    return Promise.all(calls);
  }

  #sendOne(change: Change): Promise<void> {
    const { watch, textForm } = this.#access;
    const { key, entry } = change;
    return this.#call([change], () => {
      if (!entry) return watch.keyv.delete(key);
      const value = toStoredValue(entry);
      if (!textForm) return watch.keyv.set(key, value, this.#ttlOf(entry));
      return textForm.encode(value).then((text) => watch.keyv.set(key, text, this.#ttlOf(entry)));
    });
  }

  async #setMany(changes: readonly Change[]): Promise<unknown> {
    const { watch, textForm } = this.#access;
    let values = changes.map(({ entry }) => entry && toStoredValue(entry));
    if (textForm) values = await Promise.all(values.map((value) => textForm.encode(value)));
    return watch.keyv.setMany(
      changes.map(({ key, entry }, at) => ({
        key,
        value: values[at],
        ttl: entry && this.#ttlOf(entry),
      })),
    );
  }

  /** Makes one call for `changes`, and records the outcome of each. Never rejects. */
  async #call(changes: readonly Change[], call: () => Promise<unknown>): Promise<void> {
    const { watch } = this.#access;
    const { errors, swallowed } = watch;
    watch.countWrite(1);
    try {
      const answer = await call();
      const error = watch.errors === errors ? undefined : watch.latest;
      changes.forEach((change, at) => {
        const result: unknown = Array.isArray(answer) ? answer[at] : answer;
        // A delete also answers false for a key that was not there, and a clear answers nothing.
        const doubtful = change.entry ? result === false : error !== undefined && result !== true;
        if (doubtful || watch.swallowed !== swallowed) change.outcome = failure(change, error);
      });
    } catch (cause) {
      for (const change of changes) change.outcome = new StoreThrew(cause);
    } finally {
      watch.countWrite(-1);
    }
  }

  /** 0 means no expiry to Keyv, whatever its default TTL. */
  #ttlOf(entry: Entry): number | undefined {
    const until = keptUntil(entry);
    if (until === Infinity) return this.#access.keyv.ttl === undefined ? undefined : 0;
    return Math.max(1, Math.ceil(until - Date.now()));
  }
}

function failure({ key, entry }: Change, cause: Error | undefined): Error {
  if (!cause) return new TierError('TIER_FAILED', `The store refused to write ${show(key)}.`);
  if (entry && cause.message === 'MemJS SET: Value too large') {
    const message = `The value of ${show(key)} is past memcached's item size. Raise its -I option.`;
    return new ValueError('VALUE_TOO_LARGE', message, { cause });
  }
  return new TierError('TIER_FAILED', `The store failed: ${reasonOf(cause)}`, { cause });
}
