// The application that the soak runs: three kinds of cached data over a versioned origin.
import type { Cache } from 'tierkeep';
import { TTL } from '../contenders/contender.js';
import type { Origin, Versioned } from '../harness/origin.js';

export const KINDS = ['item', 'page', 'product'] as const;
const GROUPS = 30;
const GROUP_SIZE = 10;

/** Keys of one kind that one process writes. A group of pages shares a tag. */
export interface Group {
  readonly kind: (typeof KINDS)[number];
  readonly index: number;
  readonly keys: readonly string[];
}

export const groups: readonly Group[] = KINDS.flatMap((kind) =>
  Array.from({ length: GROUPS }, (_, index) => ({
    kind,
    index,
    keys: Array.from({ length: GROUP_SIZE }, (_, member) => `${kind}:${index}:${member}`),
  })),
);

/** What the cache holds for a key, without loading it. */
export function peek(cache: Cache, { kind }: Group, key: string): Promise<Versioned | undefined> {
  return cache.get(kind === 'product' ? `products:"${key}"` : key);
}

export function openCatalog(cache: Cache, origin: Origin) {
  const tagsOf = ({ index }: Group) => [`group:${index}`];
  const products = cache.loader((keys: string[]) => origin.loadMany(keys), {
    name: 'products',
    idOf: (row: Versioned) => row.key,
    ttl: TTL,
  });

  function read(group: Group, key: string): Promise<Versioned | undefined> {
    if (group.kind === 'product') return products.get(key);
    const load = () => origin.load(key);
    if (group.kind === 'item') return cache.wrap(key, load, TTL);
    return cache.wrap(key, load, { ttl: TTL, tags: tagsOf(group) });
  }

  /** Changes the origin and then tells the cache. Gives the new rows. */
  async function write(group: Group, key: string): Promise<Versioned[]> {
    if (group.kind === 'page') {
      const rows = await Promise.all(group.keys.map(origin.update));
      await cache.invalidateTags(tagsOf(group));
      return rows;
    }
    const row = await origin.update(key);
    const replaces = row.version % 2 === 0;
    if (group.kind === 'item') await (replaces ? cache.set(key, row, TTL) : cache.del(key));
    else await (replaces ? products.prime(key, row) : products.invalidate(key));
    return [row];
  }

  return { read, write };
}
