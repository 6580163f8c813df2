import { show, TierError, toError, ValueError } from '../../support/errors.js';
import type { Entry } from '../../tier/entry.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { AsyncTier } from '../../tier/tier.js';
import type { Codec } from '../codec/index.js';
import { packText } from '../text-entries.js';
import type { MemcachedNode } from './node.js';
import { serverKey } from './placement.js';
import { type StackedTier, Visit } from './visit.js';

/** What the tiers of one store share. */
export interface Cluster {
  readonly nodes: readonly MemcachedNode[];
  /** As it is spelled in keys. */
  readonly namespace: string;
  readonly codec: Codec;
  readonly maxEntryBytes: number;
  nodeOf(item: string): MemcachedNode;
}

export class MemcachedTier implements AsyncTier {
  readonly kind = 'memcached';
  readonly sync = false;
  readonly inProcess = false;
  readonly ownsData = true;
  readonly maxBatch = 500;
  readonly atomic = true;
  readonly leases = false;
  readonly fenced = false;
  readonly #cluster: Cluster;
  readonly #ttl: () => number | undefined;

  constructor(cluster: Cluster, ttl: () => number | undefined) {
    this.#cluster = cluster;
    this.#ttl = ttl;
  }

  get defaultTtl(): number | undefined {
    return this.#ttl();
  }

  pack(key: string, entry: Entry): Packed {
    const { codec, maxEntryBytes } = this.#cluster;
    const packed = packText(codec, entry);
    if (packed.bytes <= maxEntryBytes) return packed;
    throw new ValueError(
      'VALUE_TOO_LARGE',
      `The entry of ${show(key)} has ${packed.bytes} bytes, past memcachedStore's limit of ` +
        `${maxEntryBytes}. Raise maxEntryBytes together with the server's -I option.`,
    );
  }

  read(keys: readonly string[]): Promise<ReadResult[]> {
    const route = this.#router();
    return Promise.all(
      keys.map((key) => {
        const [visit, slot] = route(key);
        return visit.read(slot);
      }),
    );
  }

  async apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const route = this.#router();
    const unfinished = new Map<string, Promise<Outcome>>();
    // The connection keeps plain writes in order. The others take several steps, so they take turns.
    const takesTurns = new Set(
      operations.flatMap(({ type, key }) => (type === 'set' || type === 'delete' ? [] : [key])),
    );
    return Promise.all(
      operations.map((operation) => {
        const { key } = operation;
        const start = (via: typeof route) => perform(...via(key), operation).catch(toError);
        // A later turn gets a visit of its own, since an earlier one may have started a generation.
        const outcome =
          unfinished
            .get(key)
            ?.then((last) => (last instanceof TierError ? last : start(this.#router()))) ??
          start(route);
        if (takesTurns.has(key)) unfinished.set(key, outcome);
        return outcome;
      }),
    );
  }

  async *clear(): AsyncIterable<unknown> {
    await Promise.all(this.#cluster.nodes.map((node) => node.clear()));
    yield [];
  }

  async ping(): Promise<void> {
    await Promise.all(this.#cluster.nodes.map((node) => node.generation()));
  }

  /** The connections belong to the store, which closes them with its last cache. */
  async close(): Promise<void> {}

  /** Finds each key's node, and makes one visit per node. */
  #router(): (key: string) => [Visit, StackedTier] {
    const { namespace, nodeOf, codec } = this.#cluster;
    const visits = new Map<MemcachedNode, Visit>();
    return (key) => {
      const item = serverKey(namespace, key);
      const node = nodeOf(item);
      const visit = visits.get(node) ?? new Visit(node, codec);
      visits.set(node, visit);
      return [visit, { key, item }];
    };
  }
}

async function perform(visit: Visit, slot: StackedTier, operation: Operation): Promise<Outcome> {
  switch (operation.type) {
    case 'set':
      return visit.set(slot, operation.packed);
    case 'delete':
      return visit.delete(slot);
    case 'inspect':
      return visit.inspect(slot);
    case 'swap':
      return visit.swap(slot, operation.version, operation.packed);
    default:
      return new TierError('TIER_UNSUPPORTED', 'A memcached store has no leases.');
  }
}
