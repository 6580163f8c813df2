import type { Keyv } from 'keyv';
import { ArgumentError, ignore, show, TierError } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import type { Entry } from '../../tier/entry.js';
import { LIMIT_PREFIX, PROBE_KEY } from '../../tier/keys.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import { type KeyPattern, matches } from '../../tier/pattern.js';
import type { AsyncTier, TierContext } from '../../tier/tier.js';
import type { Backend } from './backends/backend.js';
import { backendOf } from './backends/index.js';
import { type Access, Reader } from './reader.js';
import { adapterOf, asKeyv6, hasMethods, isCustomised, prefixOf, runHooks } from './shape.js';
import { createKeyMapper, type KeyMapper, originalKey } from './stored-keys.js';
import { measure } from './stored-values.js';
import { TextForm } from './text-form.js';
import { Watch } from './watch.js';
import { Writer } from './writer.js';

/** The longest that `close` waits for a Keyv's `disconnect`. */
const CLOSE_TIMEOUT = 1000;

/** What the tiers on one Keyv share. The last of them to close disconnects it. */
interface Use {
  readonly backend: Backend;
  readonly watch: Watch;
  readonly contexts: Map<KeyvTier, TierContext>;
  stop(): void;
}

const uses = new WeakMap<Keyv, Use>();

function startUse(keyv: Keyv): Use {
  const contexts = new Map<KeyvTier, TierContext>();
  const watch = new Watch(keyv, (error) => {
    for (const context of contexts.values()) context.onError(error);
  });
  const backend = backendOf(keyv);
  // NestJS's module disconnects the stores and not the cache. With calls that the cache has given
  // up on still queued in the client, that would never end.
  const onDisconnect = (): void => {
    const offline = Boolean(watch.latest && backend.isOffline?.());
    const failing = [...contexts.values()].filter((context) => context.onDisconnect?.(offline));
    if (failing.length > 0) backend.force?.().catch(ignore);
  };
  if (backend.force) keyv.on('disconnect', onDisconnect);
  const stop = (): void => {
    watch.stop();
    keyv.off('disconnect', onDisconnect);
  };
  const use = { backend, watch, contexts, stop };
  uses.set(keyv, use);
  return use;
}

/** A tier on any Keyv, through its public methods. */
export function createKeyvTier(keyv: Keyv, context: TierContext): AsyncTier {
  return new KeyvTier(keyv, context);
}

class KeyvTier implements AsyncTier {
  readonly kind = 'keyv';
  readonly sync = false;
  readonly atomic = false;
  readonly leases = false;
  readonly fenced = false;
  readonly maxBatch = 500;
  readonly inProcess: boolean;
  readonly ownsData: boolean;
  readonly keys: AsyncTier['keys'];
  readonly deleteMatching: AsyncTier['deleteMatching'];
  readonly #keyv: Keyv;
  readonly #backend: Backend;
  readonly #watch: Watch;
  readonly #storedKey: KeyMapper;
  readonly #reader: Reader;
  readonly #writer: Writer;
  #closed = false;

  constructor(keyv: Keyv, context: TierContext) {
    const { backend, watch, contexts } = uses.get(keyv) ?? startUse(keyv);
    contexts.set(this, context);
    const adapter = adapterOf(keyv);

    this.#keyv = keyv;
    this.#backend = backend;
    this.#watch = watch;
    this.#storedKey = createKeyMapper(keyv, backend);
    const access: Access = {
      keyv,
      watch,
      storedKey: this.#storedKey,
      textForm: TextForm.for(keyv),
      batches: (method) => !backend.oneByOne && hasMethods(adapter, method),
    };
    this.#reader = new Reader(access);
    this.#writer = new Writer(access);
    this.inProcess = backend.inProcess ?? false;
    this.ownsData = backend.ownsData ?? false;
    this.keys = backend.list && ((pattern) => this.#liveKeys(pattern));
    this.deleteMatching = backend.list && ((pattern) => this.#sweep(matches.bind(null, pattern)));
  }

  get defaultTtl(): number | undefined {
    const { ttl } = this.#keyv;
    return typeof ttl === 'number' && ttl > 0 ? Math.ceil(ttl) : undefined;
  }

  pack(key: string, entry: Entry): Packed {
    if (this.#backend.fit && this.#storedKey(key) === undefined) {
      const message = `The key ${show(key)} is too long for a store. ${this.#backend.keyAdvice}.`;
      throw new ArgumentError('INVALID_KEY', message);
    }
    return { entry, bytes: measure(this.#keyv, key, entry) };
  }

  read(keys: readonly string[]): Promise<ReadResult[]> {
    return this.#connecting()?.then(() => this.read(keys)) ?? this.#reader.read(keys);
  }

  apply(operations: readonly Operation[]): Promise<Outcome[]> {
    return this.#connecting()?.then(() => this.apply(operations)) ?? this.#writer.apply(operations);
  }

  clear(): AsyncIterable<unknown> {
    const keyv = this.#keyv;
    const canList = this.#backend.list || hasMethods(adapterOf(keyv), 'iterator');
    const isMapLike = hasMethods(adapterOf(keyv), 'keys');
    if (asKeyv6(keyv) && prefixOf(keyv) && !canList && !isMapLike && !isCustomised(keyv, 'clear')) {
      throw new TierError(
        'TIER_UNSUPPORTED',
        `Keyv 6 cannot clear the namespace ${show(keyv.namespace)}, as its adapter cannot list ` +
          'keys. Use memcachedStore() for memcached, or a Keyv without a namespace.',
      );
    }
    return this.#clear();
  }

  async ping(): Promise<void> {
    const { latest } = this.#watch;
    // A probe would only wait in the client's queue, behind all the earlier ones.
    if (latest && this.#backend.isOffline?.()) throw latest;
    await this.#watch.untilError(this.read([PROBE_KEY]));
  }

  async close(): Promise<void> {
    const use = uses.get(this.#keyv);
    this.#closed = true;
    if (!use?.contexts.delete(this) || use.contexts.size > 0) return;
    uses.delete(this.#keyv);
    try {
      await new Promise<void>((resolve, reject) => {
        const cancel = startDeadline(CLOSE_TIMEOUT, resolve);
        this.#disconnect().then(resolve, reject).then(cancel);
      });
    } finally {
      use.stop();
    }
  }

  /** Force comes first: once a graceful disconnect hangs, nothing can free the socket. */
  async #disconnect(): Promise<void> {
    if (this.#backend.release?.() === false) return;
    await this.#backend.force?.();
    await this.#keyv.disconnect();
  }

  /** Any call after `close` would open the connection again. */
  #connecting(): Promise<unknown> | undefined {
    if (this.#closed) return Promise.reject(new TierError('TIER_CLOSED', 'The tier is closed.'));
    return this.#backend.connecting?.();
  }

  async *#clear(): AsyncIterable<unknown> {
    const keyv = this.#keyv;
    const backend = this.#backend;
    const doomed = (key: string): boolean => !key.startsWith(LIMIT_PREFIX);
    if (
      !backend.list ||
      isCustomised(keyv, 'clear') ||
      backend.clearsExactly?.((key) => doomed(originalKey(key)))
    ) {
      const connecting = this.#connecting();
      if (connecting) await connecting;
      await this.#writer.clear();
      return;
    }
    // The Keyv's listeners and hooks hear of it as if its own `clear` had run.
    const keyv6 = asKeyv6(keyv);
    keyv.emit('clear');
    if (keyv6) await runHooks(keyv6, ['before:clear'], { namespace: keyv.namespace });
    yield* this.#sweep(doomed);
    if (keyv6) await runHooks(keyv6, ['after:clear'], { namespace: keyv.namespace });
  }

  /** The stored keys whose cache keys pass `test`, a page at a time. */
  async *#pages(test: (key: string) => boolean): AsyncIterable<string[]> {
    await this.#connecting();
    for await (const page of this.#backend.list?.() ?? []) {
      yield page.filter((key) => test(originalKey(key)));
      await this.#connecting();
    }
  }

  async *#sweep(test: (key: string) => boolean): AsyncIterable<string[]> {
    for await (const page of this.#pages(test)) {
      // Listing and deleting are a round trip each, so each gets a step.
      yield [];
      if (page.length === 0) continue;
      await this.#connecting();
      await this.#writer.sweep(page);
      yield page.map(originalKey);
    }
  }

  async *#liveKeys(pattern: KeyPattern): AsyncIterable<string[]> {
    for await (const page of this.#pages((key) => matches(pattern, key))) {
      const keys = page.map(originalKey);
      if (this.#backend.expiresKeys || keys.length === 0) {
        yield keys;
        continue;
      }
      yield [];
      const results = await this.read(keys);
      yield keys.filter((_, at) => results[at] !== undefined);
    }
  }
}
