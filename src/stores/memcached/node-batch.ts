import { show, TierError, ValueError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import { LIMIT_PREFIX } from '../../tier/keys.js';
import type { Packed, ReadResult, Snapshot } from '../../tier/operations.js';
import type { Codec } from '../codec/index.js';
import { readText } from '../text-entries.js';
import { type History, hasStayed, type Membership } from './history.js';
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
 *
 * In a discovered cluster the node's history is read in that round trip too, and each item's flags
 * hold the version of the cluster that it was written under.
 */
export class NodeBatch {
  readonly #node: MemcachedNode;
  readonly #codec: Codec;
  readonly #membership: Membership | undefined;
  readonly #clears: number;
  #history: Promise<History> | undefined;
  #current: Promise<string | undefined> | undefined;
  #writable: Promise<string> | undefined;

  constructor(node: MemcachedNode, codec: Codec, membership: Membership | undefined) {
    this.#membership = membership;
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
    return { entry, version: entry && this.#versionOf(item) };
  }

  /** Bets on the generation last seen, and stamps the item again if that turns out to be over. */
  async set(name: ItemName, packed: Packed): Promise<true> {
    const guess = isLasting(name) ? LASTING : (this.#node.lastGeneration ?? UNKNOWN);
    const [stamp, cas] = await this.#confirmed(
      Promise.all([this.#stamp(name), this.#put(name, guess, packed)]),
    );
    // By CAS, so that it cannot undo a write or a delete that has come in between.
    if (stamp !== guess && cas && !this.#overtaken) await this.#put(name, stamp, packed, cas);
    return true;
  }

  async delete(name: ItemName): Promise<true> {
    await this.#confirmed(this.#node.delete(name.item));
    return true;
  }

  async swap(name: ItemName, version: string | undefined, packed?: Packed): Promise<boolean> {
    // An item that is expired or cleared counts as absent, but the server still has it.
    const { entry, item } = await this.#fetch(name);
    if ((entry && this.#versionOf(item)) !== version) return false;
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
    const [item, valid] = await this.#confirmed(
      Promise.all([this.#node.get(name.item), isLasting(name) ? LASTING : this.#generation()]),
    );
    const history = this.#history && (await this.#history);
    if (!item || (history && !hasStayed(history, this.#node.seed, name.item, item.flags))) {
      return { entry: undefined, item };
    }
    const stamp = STAMP.exec(item.text)?.[1];
    if (stamp === undefined) return { entry: foreign(name), item };
    const text = stamp === valid ? item.text.slice(stamp.length + 1) : undefined;
    return { entry: readText(this.#codec, text, Date.now()), item };
  }

  #put(name: ItemName, stamp: string, packed: Packed, expected?: string) {
    const text = `${stamp} ${packed.text}`;
    const flags = this.#membership?.version;
    return this.#node.set(name.item, text, keptUntil(packed.entry), expected, flags);
  }

  /** Each node counts its own CAS numbers, so one from before a change may match by chance. */
  #versionOf(item: Item | undefined): string | undefined {
    return this.#membership ? `${this.#membership.version}:${item?.cas}` : item?.cas;
  }

  /** Rejects if the node was out of step when it did `work`. */
  #confirmed<T>(work: Promise<T>): Promise<T> {
    const history = this.#confirm();
    return history ? Promise.all([work, history]).then(([result]) => result) : work;
  }

  /** Read after the items, and before the generation, which ends when a history is started. */
  #confirm(): Promise<History> | undefined {
    const membership = this.#membership;
    if (membership) this.#history ??= Promise.resolve().then(() => this.#node.confirm(membership));
    return this.#history;
  }

  #generation(): Promise<string | undefined> {
    void this.#confirm();
    // Asked for once the batch's other requests are on their way.
    this.#current ??= Promise.resolve().then(() => this.#node.generation());
    return this.#current;
  }

  #stamp(name: ItemName): Promise<string> | string {
    if (isLasting(name)) return LASTING;
    this.#writable ??= this.#generation().then((known) => known ?? this.#startGeneration());
    return this.#writable;
  }

  async #startGeneration(): Promise<string> {
    // A node that has yet to get its history would end this generation again.
    if (this.#history) await this.#history;
    return this.#node.startGeneration();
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
