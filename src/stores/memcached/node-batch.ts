import { show, TierError, ValueError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import { LIMIT_PREFIX } from '../../tier/keys.js';
import type { Packed, ReadResult, Snapshot } from '../../tier/operations.js';
import type { Codec } from '../codec/index.js';
import { readText } from '../text-entries.js';
import type { MemcachedNode } from './node.js';
import type { Item } from './protocol.js';

/** The stamp of rate limiter state, which belongs to no generation and so outlives a clear. */
const LASTING = '*';
/** The stamp of a write that is sent before any generation is known. */
const UNKNOWN = '?';
const STAMP = /^([*?]|[0-9a-f]{16}) /;

/** A cache's key, and the name of its item on the server. */
export interface ItemName {
  readonly key: string;
  readonly item: string;
}

/**
 * One batch's work on one node. Each item starts with the generation it was written in, and is valid
 * while the node holds that generation. The generation is read in the same round trip as the items,
 * so a clear in any process counts at once. A new one is random: an old item can never match it.
 */
export class NodeBatch {
  readonly #node: MemcachedNode;
  readonly #codec: Codec;
  readonly #clears: number;
  #current: Promise<string | undefined> | undefined;
  #writable: Promise<string> | undefined;

  constructor(node: MemcachedNode, codec: Codec) {
    this.#node = node;
    this.#codec = codec;
    this.#clears = node.clears;
  }

  async read(name: ItemName): Promise<ReadResult> {
    return (await this.#fetch(name)).entry;
  }

  async inspect(name: ItemName): Promise<Snapshot> {
    const { entry, item } = await this.#fetch(name);
    if (item?.cas === '0') {
      const message = `memcached at ${this.#node.name} has CAS turned off. Start it without -C.`;
      throw new TierError('TIER_UNSUPPORTED', message);
    }
    return { entry, version: entry && item?.cas };
  }

  /** Bets on the generation last seen, and stamps the item again if that turns out to be over. */
  async set(name: ItemName, packed: Packed): Promise<true> {
    const guess = isLasting(name) ? LASTING : (this.#node.lastGeneration ?? UNKNOWN);
    const [stamp, cas] = await Promise.all([this.#stamp(name), this.#put(name, guess, packed)]);
    // By CAS, so that it cannot undo a write or a delete that has come in between.
    if (stamp !== guess && cas && !this.#overtaken) await this.#put(name, stamp, packed, cas);
    return true;
  }

  async delete(name: ItemName): Promise<true> {
    await this.#node.delete(name.item);
    return true;
  }

  async swap(name: ItemName, version: string | undefined, packed?: Packed): Promise<boolean> {
    // An item that is expired or cleared counts as absent, but the server still has it.
    const { entry, item } = await this.#fetch(name);
    if ((entry && item?.cas) !== version) return false;
    if (!packed) return version === undefined || this.#node.delete(name.item, item?.cas);
    const stamp = await this.#stamp(name);
    if (this.#overtaken) return false;
    return (await this.#put(name, stamp, packed, item?.cas ?? 'absent')) !== undefined;
  }

  /** True if this process has cleared the node since the batch began. */
  get #overtaken(): boolean {
    return this.#node.clears !== this.#clears;
  }

  async #fetch(name: ItemName): Promise<{ entry: ReadResult; item: Item | undefined }> {
    // The item comes first. Read after it, the generation cannot be older than its stamp.
    const [item, valid] = await Promise.all([
      this.#node.get(name.item),
      isLasting(name) ? LASTING : this.#generation(),
    ]);
    if (!item) return { entry: undefined, item };
    const stamp = STAMP.exec(item.text)?.[1];
    if (stamp === undefined) return { entry: foreign(name), item };
    const text = stamp === valid ? item.text.slice(stamp.length + 1) : undefined;
    return { entry: readText(this.#codec, text, Date.now()), item };
  }

  #put(name: ItemName, stamp: string, packed: Packed, expected?: string) {
    return this.#node.set(name.item, `${stamp} ${packed.text}`, keptUntil(packed.entry), expected);
  }

  #generation(): Promise<string | undefined> {
    // Asked for once the batch's other requests are on their way.
    this.#current ??= Promise.resolve().then(() => this.#node.generation());
    return this.#current;
  }

  #stamp(name: ItemName): Promise<string> | string {
    if (isLasting(name)) return LASTING;
    this.#writable ??= this.#generation().then((known) => known ?? this.#node.startGeneration());
    return this.#writable;
  }
}

function isLasting({ key }: ItemName): boolean {
  return key.startsWith(LIMIT_PREFIX);
}

function foreign({ key }: ItemName): ValueError {
  return new ValueError(
    'UNREADABLE_ENTRY',
    `The item of ${show(key)} was not written by memcachedStore. Set or delete the key.`,
  );
}
