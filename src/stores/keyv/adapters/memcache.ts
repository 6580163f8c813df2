import { createHash } from 'node:crypto';
import { RESERVED_PREFIX } from '../../../tier/keys.js';
import { hasMethods } from '../shape.js';
import type { AdapterProfile } from './profile.js';

/** @keyv/memcache 2, which is built on memjs. */
interface MemcacheAdapter {
  readonly client: {
    readonly servers?: { _socket?: { destroy(): void } }[];
    get(key: string): Promise<{ value: Buffer | null }>;
    close(): void;
  };
  formatKey(key: string): string;
  get(key: string): Promise<unknown>;
  set(key: string, value: unknown, ttl?: number): Promise<unknown>;
}

const MAX_KEY_BYTES = 250;
/** memcached reads a longer TTL as a timestamp. */
const MAX_RELATIVE_TTL = 30 * 86_400_000;
const LAST_TIMESTAMP = (2 ** 31 - 1) * 1000;

const patched = new WeakSet<object>();

export function memcacheProfile(adapter: object, prefix: string): AdapterProfile | undefined {
  if (!hasMethods(adapter, 'formatKey')) return undefined;
  const memcache = adapter as MemcacheAdapter;
  const servers = memcache.client?.servers;
  if (!Array.isArray(servers)) return undefined;
  patch(memcache);

  return {
    mangles: (key) => key !== key.trim(),
    // On a long key the server drops the connection, and with it every call in flight.
    fit: (key) =>
      Buffer.byteLength(memcache.formatKey(prefix + key)) <= MAX_KEY_BYTES
        ? key
        : `${RESERVED_PREFIX}sha256:${createHash('sha256').update(key).digest('hex')}`,
    reconnectsToRetry: true,
    end: () => memcache.client.close(),
    async force() {
      memcache.client.close();
      // That only half-closes the sockets, which then wait for a server that may be frozen.
      for (const server of servers) server._socket?.destroy();
    },
  };
}

/** Replaces two methods whose faults cannot be worked round from outside. The bytes stay the same. */
function patch(memcache: MemcacheAdapter): void {
  if (patched.has(memcache)) return;
  patched.add(memcache);
  // Its own `get` parses in a socket callback, where a corrupt row ends the process, and passes a
  // miss off as an expired row, which Keyv deletes even if a write has landed since.
  memcache.get = async (key) =>
    (await memcache.client.get(memcache.formatKey(key))).value?.toString();
  const set = memcache.set.bind(memcache);
  memcache.set = (key, value, ttl) => set(key, value, ttl && serverTtl(ttl));
}

/** The adapter rounds down, and the server's clock ticks in seconds. Keyv checks the exact time. */
function serverTtl(ttl: number): number {
  const padded = ttl + 2000;
  if (padded <= MAX_RELATIVE_TTL) return padded;
  const timestamp = Date.now() + padded;
  return timestamp <= LAST_TIMESTAMP ? timestamp : 0;
}
