import { attempt } from '../../support/deferred.js';
import { reasonOf, show, TierError, ValueError } from '../../support/errors.js';
import { type Entry, keptUntil } from '../../tier/entry.js';
import type { Operation, Outcome, WriteOperation } from '../../tier/operations.js';
import { StoreThrew } from '../../tier/tier.js';
import type { Binding } from './binding.js';
import type { KeyvPacked } from './rows.js';
import { settingsOf } from './shape.js';
import type { SharedKeyv } from './shared-keyv.js';

/** A write of one stored key. Without `packed` it is a delete. */
interface KeyWrite {
  readonly key: string;
  readonly packed: KeyvPacked | undefined;
}

/** Writes entries through a Keyv's `set` and `delete`, or their batch forms. */
export class KeyvWriter {
  readonly #shared: SharedKeyv;

  constructor(shared: SharedKeyv) {
    this.#shared = shared;
  }

  apply(
    binding: Binding,
    operations: readonly Operation[],
    isBatchCall: boolean,
  ): Promise<Outcome[]> {
    const only = operations.length === 1 && !isBatchCall ? operations[0] : undefined;
    const write = only && isWrite(only) ? toWrite(binding, only, Date.now()) : undefined;
    return write ? this.#sendOne(binding, write) : this.#applyAll(binding, operations, isBatchCall);
  }

  /** For a stock Keyv on a Map. It is the most frequent write, so it takes the shortest way. */
  writeDirectly(
    binding: Binding,
    operation: WriteOperation,
    then: (outcome: Outcome) => void,
  ): boolean {
    const write = toWrite(binding, operation, Date.now());
    const packed = write?.packed;
    if (write === undefined) return false;
    const { watch } = this.#shared;
    const { forWrites, storing } = watch.views;
    const { errors, adapterErrors } = watch;
    watch.startWrite();
    const sent: Promise<unknown> = packed
      ? storing([packed]).set(write.key, valueToSet(packed), this.#ttlOf(packed.entry))
      : forWrites.delete(write.key);
    const end = (outcome: Outcome): void => {
      watch.endWrite();
      then(outcome);
    };
    sent.then(
      (result) => end(this.#outcomeOf(write, result, errors, adapterErrors)),
      (cause) => end(new StoreThrew(cause)),
    );
    return true;
  }

  /** Deletes keys as the store listed them, and throws if that failed. */
  async deleteStored(binding: Binding, keys: readonly string[]): Promise<void> {
    const deletes = keys.map((key) => ({ key, packed: undefined }));
    for (const outcome of await this.#send(binding, 'delete', deletes, false)) {
      if (outcome instanceof Error) throw outcome;
    }
  }

  /** Calls the Keyv's own `clear`, and throws if that failed. */
  async clear(): Promise<void> {
    const { forWrites } = this.#shared.watch.views;
    const [outcome] = await this.#call([{ key: '', packed: undefined }], () => forWrites.clear());
    if (outcome instanceof Error) throw outcome;
  }

  /** Of several operations on one key only the last is sent, and they share its outcome. */
  async #applyAll(
    binding: Binding,
    operations: readonly Operation[],
    isBatchCall: boolean,
  ): Promise<Outcome[]> {
    const now = Date.now();
    const writes = operations.map((operation) => {
      if (isWrite(operation)) return toWrite(binding, operation, now);
      throw new TierError('TIER_UNSUPPORTED', `A Keyv cannot ${operation.type} a key.`);
    });
    const last = new Map<string, KeyWrite>();
    for (const write of writes) if (write !== undefined) last.set(write.key, write);
    const sets: KeyWrite[] = [];
    const deletes: KeyWrite[] = [];
    for (const write of last.values()) (write.packed ? sets : deletes).push(write);
    // Two SQL statements that lock the same rows in different orders can deadlock.
    if (binding.profile.locksRows) sets.sort((a, b) => (a.key < b.key ? -1 : 1));

    const [ofSets, ofDeletes] = await Promise.all([
      this.#send(binding, 'set', sets, isBatchCall),
      this.#send(binding, 'delete', deletes, isBatchCall),
    ]);
    const failures = new Map<string, Outcome>();
    const note = (sent: KeyWrite[], outcomes: Outcome[]): void => {
      outcomes.forEach((outcome, at) => {
        if (outcome !== true) failures.set((sent[at] as KeyWrite).key, outcome);
      });
    };
    note(sets, ofSets);
    note(deletes, ofDeletes);
    return writes.map((write) => (write && failures.size > 0 && failures.get(write.key)) || true);
  }

  async #send(
    binding: Binding,
    method: 'set' | 'delete',
    writes: KeyWrite[],
    isBatchCall: boolean,
  ): Promise<Outcome[]> {
    if (binding.usesBatch(method, writes.length, isBatchCall)) {
      const { watch, disconnects } = this.#shared;
      const { forWrites } = watch.views;
      const outcomes = await this.#call(writes, () =>
        method === 'set'
          ? this.#setMany(binding, writes)
          : forWrites.deleteMany(writes.map(({ key }) => key)),
      );
      const failure = outcomes.find((outcome) => outcome instanceof Error);
      if (!failure || disconnects !== this.#shared.disconnects) return outcomes;
      if (!binding.retriesSingly(method, failure.cause)) return outcomes;
    }
    const outcomes = await Promise.all(writes.map((write) => this.#sendOne(binding, write)));
    return outcomes.map(([outcome]) => outcome as Outcome);
  }

  #sendOne(binding: Binding, write: KeyWrite): Promise<Outcome[]> {
    const { forWrites, storing } = this.#shared.watch.views;
    const { key, packed } = write;
    return this.#call([write], () => {
      if (!packed) return forWrites.delete(key);
      const view = storing([packed]);
      const set = ([value]: unknown[]) => view.set(key, value, this.#ttlOf(packed.entry));
      return withValues(binding, [packed], set);
    });
  }

  #setMany(binding: Binding, writes: readonly KeyWrite[]): Promise<unknown> {
    const all = writes.map(({ packed }) => packed as KeyvPacked);
    const view = this.#shared.watch.views.storing(all);
    return withValues(binding, all, (values) =>
      view.setMany(
        writes.map(({ key, packed }, at) => ({
          key,
          value: values[at],
          ttl: this.#ttlOf((packed as KeyvPacked).entry),
        })),
      ),
    );
  }

  /** Makes one call for `writes`, and gives the outcome of each. Never rejects. */
  #call(writes: readonly KeyWrite[], call: () => Promise<unknown>): Promise<Outcome[]> {
    const { watch } = this.#shared;
    const { errors, adapterErrors } = watch;
    watch.startWrite();
    return attempt(call).then(
      (answer) => {
        watch.endWrite();
        return writes.map((write, at) => {
          return this.#outcomeOf(
            write,
            Array.isArray(answer) ? answer[at] : answer,
            errors,
            adapterErrors,
          );
        });
      },
      (cause) => {
        watch.endWrite();
        return writes.map(() => new StoreThrew(cause));
      },
    );
  }

  /** `errors` and `adapterErrors` are the watch's counts from before the call. */
  #outcomeOf(write: KeyWrite, result: unknown, errors: number, adapterErrors: number): Outcome {
    const { watch } = this.#shared;
    const error = watch.errors === errors ? undefined : watch.latest;
    if (error === undefined) watch.answers++;
    // A delete also answers false for a key that was not there, and a clear answers nothing.
    const failed = write.packed ? result === false : error !== undefined && result !== true;
    return failed || watch.adapterErrors !== adapterErrors ? failureOf(write, error) : true;
  }

  /** 0 means no expiry to Keyv, whatever its default TTL. */
  #ttlOf(entry: Entry): number | undefined {
    const until = keptUntil(entry);
    if (until === Infinity) return settingsOf(this.#shared.keyv).ttl === undefined ? undefined : 0;
    return Math.max(1, Math.ceil(until - Date.now()));
  }
}

/** Calls `send` with what to give the Keyv as each value: at once, unless it has to be made text. */
function withValues(
  { textForm }: Binding,
  all: readonly KeyvPacked[],
  send: (values: unknown[]) => Promise<unknown>,
): Promise<unknown> {
  const values = all.map(valueToSet);
  if (textForm === undefined) return send(values);
  return Promise.all(values.map((value) => textForm.encode(value))).then(send);
}

function valueToSet({ value, snapshot }: KeyvPacked): unknown {
  return snapshot ? snapshot() : value;
}

function isWrite(operation: Operation): operation is WriteOperation {
  return operation.type === 'set' || operation.type === 'delete';
}

/** Undefined for a key that the store cannot hold: `pack` refuses it, so there is nothing to delete. */
function toWrite(binding: Binding, operation: WriteOperation, now: number): KeyWrite | undefined {
  const key = binding.storedKey(operation.key);
  if (key === undefined) return undefined;
  const isLive = operation.type === 'set' && now < keptUntil(operation.packed.entry);
  return { key, packed: isLive ? (operation.packed as KeyvPacked) : undefined };
}

function failureOf({ key, packed }: KeyWrite, cause: Error | undefined): Error {
  if (!cause) return new TierError('TIER_FAILED', `The store refused to write ${show(key)}.`);
  if (packed && cause.message === 'MemJS SET: Value too large') {
    const message = `The value of ${show(key)} is past memcached's item size. Raise its -I option.`;
    return new ValueError('VALUE_TOO_LARGE', message, { cause });
  }
  return new TierError('TIER_FAILED', `The store failed: ${reasonOf(cause)}`, { cause });
}
