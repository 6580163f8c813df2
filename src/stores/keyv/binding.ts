import type { Keyv } from 'keyv';
import { ignore, reasonOf } from '../../support/errors.js';
import { profileOf } from './adapters/index.js';
import type { AdapterProfile } from './adapters/profile.js';
import { Rows } from './rows.js';
import {
  adapterOf,
  asKeyv6,
  basePrototype,
  hasHooks,
  hasMethods,
  isReplaced,
  type Method,
  prefixOf,
  storeOf,
} from './shape.js';
import { createKeyMapper, type KeyMapper } from './stored-keys.js';
import { TextForm } from './text-form.js';

type Methods = Record<string, unknown>;
type SingleMethod = 'get' | 'set' | 'delete';

const METHODS = ['get', 'getRaw', 'set', 'delete'] as const;

/** How a Redis proxy, or a cluster node behind a plain client, refuses every batch. */
const REFUSES_BATCHES = /CROSSSLOT|unknown command|unsupported command/i;

/** What follows from a Keyv's adapter and settings. It is made again when the user changes them. */
export class Binding {
  readonly profile: AdapterProfile;
  /** The key to give the Keyv for a cache's key. */
  readonly storedKey: KeyMapper;
  readonly textForm: TextForm | undefined;
  readonly rows: Rows;
  readonly #keyv: Keyv;
  /** The prototypes that have the stock methods of the Keyv and of its adapter. */
  readonly #base: Methods;
  readonly #adapter: Methods;
  readonly #adapterBase: Methods;
  readonly #isSubclassed: boolean;
  readonly #store: object;
  readonly #namespace: string | undefined;
  readonly #useKeyPrefix: boolean;
  readonly #compression: unknown;
  #batches: boolean;
  #batchesSets: boolean;
  /** The answer of `isDirect`, and the timestamp at which it was worked out. */
  #isDirect = false;
  #checkedAt = Number.NaN;

  constructor(keyv: Keyv) {
    this.profile = profileOf(keyv);
    this.storedKey = createKeyMapper(keyv, this.profile);
    this.textForm = TextForm.for(keyv);
    this.#keyv = keyv;
    this.#base = basePrototype(keyv) as Methods;
    this.#adapter = adapterOf(keyv) as Methods;
    this.#adapterBase = basePrototype(this.#adapter) as Methods;
    this.#isSubclassed = Object.getPrototypeOf(keyv) !== this.#base;
    this.rows = new Rows(keyv, this.#base.constructor as typeof Keyv, () => this.#takesRows());
    this.#store = storeOf(keyv);
    this.#namespace = keyv.namespace;
    this.#useKeyPrefix = keyv.useKeyPrefix;
    this.#compression = keyv.compression;
    // Keyv has batch methods since 5.3, but they use an adapter's own as they should only since 5.5.
    const { inProcess, batches = false } = this.profile;
    this.#batches = batches && hasMethods(keyv, inProcess ? 'setMany' : 'getRaw');
    this.#batchesSets = inProcess || asKeyv6(keyv) !== undefined || prefixOf(keyv) === '';
    if (this.#batches && !this.#batchesSets) {
      void setManyAddsPrefix(keyv).then((adds) => {
        this.#batchesSets = adds;
      });
    }
  }

  get isCurrent(): boolean {
    const keyv = this.#keyv;
    return (
      storeOf(keyv) === this.#store &&
      keyv.namespace === this.#namespace &&
      keyv.useKeyPrefix === this.#useKeyPrefix &&
      keyv.compression === this.#compression
    );
  }

  /** Whether it is a stock Keyv on a store in this process, so that none of the user's code runs. */
  isDirect(now: number): boolean {
    if (!this.profile.inProcess) return false;
    const keyv = this.#keyv;
    // Looking for hooks costs a third of a hit, so it is done once per ms. A new one runs either way.
    if (now !== this.#checkedAt) {
      this.#checkedAt = now;
      this.#isDirect =
        !this.#isSubclassed &&
        this.rows.isStock &&
        !keyv.compression &&
        !METHODS.some((name) => this.#isCustomised(name));
    }
    return (
      this.#isDirect &&
      keyv.get === this.#base.get &&
      keyv.set === this.#base.set &&
      keyv.delete === this.#base.delete
    );
  }

  /** Whether a value goes straight to the serializer, and what that makes straight to the store. */
  #takesRows(): boolean {
    const keyv = this.#keyv;
    const keyv6 = asKeyv6(keyv);
    if (this.#isSubclassed || this.#compression || keyv6?.encryption) return false;
    const base = this.#base;
    const encodes = keyv6
      ? keyv6.encode === base.encode
      : base.serializeData !== undefined && keyv.serializeData === base.serializeData;
    const sets = keyv.set === base.set && keyv.setMany === base.setMany;
    return encodes && sets && !hasHooks(keyv, 'set') && !hasHooks(keyv, 'setMany');
  }

  /** Whether one batch call may stand in for several calls of `method`. */
  merges(method: SingleMethod): boolean {
    if (!this.#batches || this.#isCustomised(method)) return false;
    if (method === 'set' && !this.#batchesSets) return false;
    if (method === 'get' && this.#isCustomised('getRaw')) return false;
    // cache-manager deletes key by key, and in this process a batch would save nothing.
    if (this.profile.inProcess) return method !== 'delete';
    return this.#adapter[method] === this.#adapterBase[method];
  }

  /**
   * Whether to send `count` calls of `method` as one. A test's spy on a batch method hears of every
   * batch, and with `isBatchCall` also of an `mget`, `mset` or `mdel` of one key.
   */
  usesBatch(method: SingleMethod, count: number, isBatchCall: boolean): boolean {
    if (count > 1 && this.merges(method)) {
      const trial = method === 'get' ? undefined : this.profile.writeBatchTrial;
      void trial?.run();
      return trial?.passed ?? true;
    }
    if (count < (isBatchCall ? 1 : 2) || !this.#batches || !this.profile.inProcess) return false;
    return Object.hasOwn(this.#keyv, `${method}Many`) && !hasHooks(this.#keyv, method);
  }

  /**
   * Notes that a batch call failed, and returns whether to try its keys one by one. They may well
   * succeed: one bad value fails a whole batch, and some servers refuse batches only.
   */
  retriesSingly(method: SingleMethod, error: unknown): boolean {
    if (REFUSES_BATCHES.test(reasonOf(error))) this.#batches = false;
    return !isReplaced(this.#keyv, `${method}Many`);
  }

  #isCustomised(method: Method): boolean {
    const keyv = this.#keyv;
    return (keyv as unknown as Methods)[method] !== this.#base[method] || hasHooks(keyv, method);
  }
}

/** Early releases of Keyv 5.5 leave it out. They have no version to read, so this tries it. */
async function setManyAddsPrefix(keyv: Keyv): Promise<boolean> {
  let stored: string | undefined;
  const setMany = (entries: { key: string }[]): void => {
    stored = entries[0]?.key;
  };
  const store = { get: ignore, set: ignore, delete: ignore, clear: ignore, setMany };
  try {
    const Base = basePrototype(keyv).constructor as typeof Keyv;
    await new Base({ store, namespace: 'prefix' }).setMany([{ key: 'key', value: 1 }]);
  } catch {
    // Then nothing is proven.
  }
  return stored === 'prefix:key';
}
