import type { Keyv } from 'keyv';
import { ArgumentError, show, TierError } from '../../support/errors.js';
import type { Entry } from '../../tier/entry.js';
import { LIMIT_PREFIX, PROBE_KEY } from '../../tier/keys.js';
import type {
  Operation,
  Outcome,
  Packed,
  ReadResult,
  WriteOperation,
} from '../../tier/operations.js';
import { type KeyPattern, matches } from '../../tier/pattern.js';
import type { AsyncTier, Deadline, Spared, TierContext } from '../../tier/tier.js';
import type { Binding } from './binding.js';
import { KeyvReader } from './reader.js';
import type { KeyvPacked } from './rows.js';
import {
  adapterOf,
  asKeyv6,
  hasMethods,
  isCustomised,
  prefixOf,
  runHooks,
  settingsOf,
} from './shape.js';
import { SharedKeyv } from './shared-keyv.js';
import { originalKey } from './stored-keys.js';
import { KeyvWriter } from './writer.js';

const MAX_BATCH = 500;
/** How many single calls one step of a listing makes, few enough for a small connection pool. */
const CALLS_PER_STEP = 32;

type KeyTest = (key: string) => boolean;

/** A tier on any Keyv, through its public methods. */
export function createKeyvTier(keyv: Keyv, context: TierContext): AsyncTier {
  return new KeyvTier(keyv, context);
}

/** Most members are getters, because the user may give the Keyv another store or hooks at any time. */
class KeyvTier implements AsyncTier {
  readonly kind = 'keyv';
  readonly sync = false;
  readonly atomic = false;
  readonly leases = false;
  readonly fenced = false;
  readonly #keyv: Keyv;
  readonly #shared: SharedKeyv;
  readonly #reader: KeyvReader;
  readonly #writer: KeyvWriter;
  #closed = false;

  constructor(keyv: Keyv, context: TierContext) {
    this.#keyv = keyv;
    this.#shared = SharedKeyv.join(keyv, this, context);
    this.#reader = new KeyvReader(this.#shared);
    this.#writer = new KeyvWriter(this.#shared);
  }

  get inProcess(): boolean {
    return this.#shared.binding.profile.inProcess ?? false;
  }

  get ownsData(): boolean {
    return this.#shared.binding.profile.ownsData ?? false;
  }

  get maxBatch(): number {
    const { binding } = this.#shared;
    const merges = binding.profile.inProcess || (binding.merges('set') && binding.merges('delete'));
    return merges ? MAX_BATCH : 1;
  }

  get maxReadBatch(): number {
    const { binding } = this.#shared;
    return binding.profile.inProcess || binding.merges('get') ? MAX_BATCH : 1;
  }

  get defaultTtl(): number | undefined {
    const { ttl } = settingsOf(this.#keyv);
    return typeof ttl === 'number' && ttl > 0 ? Math.ceil(ttl) : undefined;
  }

  get keys(): AsyncTier['keys'] {
    return this.#shared.binding.profile.list && ((pattern) => this.#liveKeys(pattern));
  }

  get deleteMatching(): AsyncTier['deleteMatching'] {
    if (!this.#shared.binding.profile.list) return undefined;
    return (pattern, spared) => this.#deleteWhere((key) => matches(pattern, key) && !spared?.(key));
  }

  get showsBytes(): boolean {
    return Boolean(this.#shared.binding.profile.bytesRead?.());
  }

  progress(): number {
    return this.#shared.progress();
  }

  pack(key: string, entry: Entry, faster?: Packed): Packed {
    const { profile, rows, storedKey } = this.#shared.binding;
    if (profile.fit && storedKey(key) === undefined) {
      const message = `The key ${show(key)} is too long for a store. ${profile.keyAdvice}.`;
      throw new ArgumentError('INVALID_KEY', message);
    }
    return rows.pack(key, entry, faster);
  }

  unpack(packed: Packed): Entry | undefined {
    return this.#shared.binding.rows.unpack(packed as KeyvPacked);
  }

  read(keys: readonly string[], isBatchCall = false): Promise<ReadResult[]> {
    const { binding } = this.#shared;
    return (
      this.#connecting(binding)?.then(() => this.read(keys, isBatchCall)) ??
      this.#reader.read(binding, keys, isBatchCall)
    );
  }

  isDirect(): boolean {
    return this.#shared.binding.isDirect(Date.now());
  }

  readDirectly<T>(
    key: string,
    now: number,
    then: (result: ReadResult) => T | Promise<T>,
  ): Promise<T> | undefined {
    return this.#reader.readDirectly(this.#shared.binding, key, now, then);
  }

  writeDirectly(write: WriteOperation, then: (outcome: Outcome) => void): boolean {
    const { binding } = this.#shared;
    return binding.isDirect(Date.now()) && this.#writer.writeDirectly(binding, write, then);
  }

  apply(
    operations: readonly Operation[],
    deadline?: Deadline,
    isBatchCall = false,
  ): Promise<Outcome[]> {
    const { binding } = this.#shared;
    return (
      this.#connecting(binding)?.then(() => this.apply(operations, deadline, isBatchCall)) ??
      this.#writer.apply(binding, operations, isBatchCall)
    );
  }

  checkClear(): void {
    const keyv = this.#keyv;
    if (!asKeyv6(keyv) || !prefixOf(keyv) || isCustomised(keyv, 'clear')) return;
    if (this.#shared.binding.profile.list || hasMethods(adapterOf(keyv), 'keys')) return;
    throw new TierError(
      'TIER_UNSUPPORTED',
      `Keyv 6 cannot clear the namespace ${show(keyv.namespace)}, as its adapter cannot list ` +
        'keys. Use memcachedStore() for memcached, or a Keyv without a namespace.',
    );
  }

  clear(spared?: Spared): AsyncIterable<unknown> {
    this.checkClear();
    return this.#clear((key) => !key.startsWith(LIMIT_PREFIX) && !spared?.(key));
  }

  async ping(): Promise<void> {
    // A probe would only wait in the client's queue, behind all the earlier ones.
    const { offlineError, watch } = this.#shared;
    if (offlineError) throw offlineError;
    await watch.untilError(this.read([PROBE_KEY]));
    await this.#shared.binding.profile.writeBatchTrial?.run();
  }

  close(failing = false): Promise<void> {
    this.#closed = true;
    return this.#shared.leave(this, failing);
  }

  /** Any call after `close` would open the connection again. */
  #connecting(binding: Binding): Promise<unknown> | undefined {
    if (this.#closed) return Promise.reject(new TierError('TIER_CLOSED', 'The tier is closed.'));
    return this.#shared.waiting ?? binding.profile.connecting?.();
  }

  async *#clear(wanted: KeyTest): AsyncIterable<unknown> {
    const keyv = this.#keyv;
    const { binding } = this.#shared;
    if (
      isCustomised(keyv, 'clear') ||
      !binding.profile.clearsByListing?.((key) => wanted(originalKey(key)))
    ) {
      const connecting = this.#connecting(binding);
      if (connecting) await connecting;
      await this.#writer.clear();
      return;
    }
    // The Keyv's listeners and hooks hear of it as if its own `clear` had run.
    const keyv6 = asKeyv6(keyv);
    keyv.emit('clear');
    if (keyv6) await runHooks(keyv6, ['before:clear'], { namespace: keyv.namespace });
    yield* this.#deleteWhere(wanted);
    if (keyv6) await runHooks(keyv6, ['after:clear'], { namespace: keyv.namespace });
  }

  /**
   * Lists the stored keys whose cache keys are `wanted`, in groups that one step can read or delete.
   * Each round trip of the listing itself is a step too, which yields an empty group.
   */
  async *#groups(binding: Binding, wanted: KeyTest, method: 'get' | 'delete') {
    const { profile } = binding;
    const { watch } = this.#shared;
    const isWanted = (stored: string): boolean => wanted(originalKey(stored));
    const size = profile.inProcess || binding.merges(method) ? Infinity : CALLS_PER_STEP;
    await this.#connecting(binding);
    let { errors } = watch;
    for await (const page of profile.list?.(isWanted) ?? []) {
      if (profile.hidesListErrors && watch.errors !== errors) break;
      yield [];
      for (let rest = page.filter(isWanted); rest.length > 0; ) {
        await this.#connecting(binding);
        yield rest.splice(0, size);
      }
      await this.#connecting(binding);
      errors = watch.errors;
    }
    if (profile.hidesListErrors && watch.errors !== errors) throw watch.latest;
  }

  async *#deleteWhere(wanted: KeyTest): AsyncIterable<string[]> {
    const { binding } = this.#shared;
    for await (const group of this.#groups(binding, wanted, 'delete')) {
      // A key may have been written since it was listed.
      const stored = group.filter((key) => wanted(originalKey(key)));
      if (stored.length > 0) await this.#writer.deleteStored(binding, stored);
      yield stored.map(originalKey);
    }
  }

  async *#liveKeys(pattern: KeyPattern): AsyncIterable<string[]> {
    const { binding } = this.#shared;
    for await (const group of this.#groups(binding, (key) => matches(pattern, key), 'get')) {
      const keys = group.map(originalKey);
      if (binding.profile.expiresKeys || keys.length === 0) yield keys;
      else {
        const results = await this.read(keys);
        yield keys.filter((_, at) => results[at] !== undefined);
      }
    }
  }
}
