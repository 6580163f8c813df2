import { show, TierError, toError, ValueError } from '../../support/errors.js';
import type { Entry } from '../../tier/entry.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { AsyncTier } from '../../tier/tier.js';
import type { Codec } from '../codec/index.js';
import { packText } from '../text-entries.js';
import type { Membership } from './history.js';
import type { MemcachedNode } from './node.js';
import { type ItemName, NodeBatch } from './node-batch.js';
import { serverKey } from './placement.js';

/** The nodes in use at one moment. */
export interface Layout {
  readonly nodes: readonly MemcachedNode[];
  /** Only in a discovered cluster. */
  readonly membership?: Membership;
  nodeOf(item: string): MemcachedNode;
}

/** What the tiers of one store share. */
export interface MemcachedParts {
  readonly servers: { readonly layout: Layout };
  /** As it is spelled in keys. */
  readonly namespace: string;
  readonly codec: Codec;
  readonly maxEntryBytes: number;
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
  readonly showsBytes = true;
  readonly #parts: MemcachedParts;
  readonly #ttl: () => number | undefined;

  constructor(parts: MemcachedParts, ttl: () => number | undefined) {
    this.#parts = parts;
    this.#ttl = ttl;
  }

  get defaultTtl(): number | undefined {
    return this.#ttl();
  }

  pack(key: string, entry: Entry): Packed {
    const { codec, maxEntryBytes } = this.#parts;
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
        const [batch, name] = route(key);
        return batch.read(name);
      }),
    );
  }

  async apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const route = this.#router();
    const unfinished = new Map<string, Promise<Outcome>>();
    // The connection keeps plain writes in order. The others take several steps, so they go one at a time.
    const inSteps = new Set(
      operations.flatMap(({ type, key }) => (type === 'set' || type === 'delete' ? [] : [key])),
    );
    return Promise.all(
      operations.map((operation) => {
        const { key } = operation;
        const start = (via: typeof route) => perform(...via(key), operation).catch(toError);
        // A later step gets a batch of its own, since an earlier one may have started a generation.
        const outcome =
          unfinished
            .get(key)
            ?.then((last) => (last instanceof TierError ? last : start(this.#router()))) ??
          start(route);
        if (inSteps.has(key)) unfinished.set(key, outcome);
        return outcome;
      }),
    );
  }

  async *clear(): AsyncIterable<unknown> {
    await this.clearNodes();
    yield [];
  }

  async ping(name = ''): Promise<void> {
    const { membership } = this.#parts.servers.layout;
    const nodes = this.#named(name);
    await Promise.all(
      nodes.flatMap((node) => [node.generation(), membership && node.confirm(membership)]),
    );
  }

  nodeOf(key: string): string {
    const { servers, namespace } = this.#parts;
    const { layout } = servers;
    return hasNames(layout) ? layout.nodeOf(serverKey(namespace, key)).name : '';
  }

  nodes(): readonly string[] {
    const { layout } = this.#parts.servers;
    return hasNames(layout) ? layout.nodes.map((node) => node.name) : [];
  }

  progress(name: string): number {
    return this.#named(name).reduce((sum, node) => sum + node.bytesRead, 0);
  }

  /** The connections belong to the store, which closes them with its last cache. */
  async close(): Promise<void> {}

  protected async clearNodes(): Promise<void> {
    const { nodes, membership } = this.#parts.servers.layout;
    await Promise.all(
      nodes.flatMap((node) => [node.clear(), membership && node.confirm(membership)]),
    );
  }

  /** '' stands for all nodes. */
  #named(name: string): readonly MemcachedNode[] {
    return this.#parts.servers.layout.nodes.filter((node) => name === '' || node.name === name);
  }

  /** Finds each key's node, and makes one batch per node. */
  #router(): (key: string) => [NodeBatch, ItemName] {
    const { namespace, servers, codec } = this.#parts;
    const { nodeOf, membership } = servers.layout;
    const batches = new Map<MemcachedNode, NodeBatch>();
    return (key) => {
      const item = serverKey(namespace, key);
      const node = nodeOf(item);
      const batch = batches.get(node) ?? new NodeBatch(node, codec, membership);
      batches.set(node, batch);
      return [batch, { key, item }];
    };
  }
}

/** The only node of a fixed list goes by ''. */
function hasNames({ nodes, membership }: Layout): boolean {
  return nodes.length > 1 || membership !== undefined;
}

async function perform(batch: NodeBatch, name: ItemName, operation: Operation): Promise<Outcome> {
  switch (operation.type) {
    case 'set':
      return batch.set(name, operation.packed);
    case 'delete':
      return batch.delete(name);
    case 'inspect':
      return batch.inspect(name);
    case 'swap':
      return batch.swap(name, operation.version, operation.packed);
    default:
      return new TierError('TIER_UNSUPPORTED', 'A memcached store has no leases.');
  }
}
