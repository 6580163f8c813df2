import type { Keyv } from 'keyv';
import { adapterOf, prefixOf } from '../shape.js';
import type { Backend } from './backend.js';
import { mapBackend } from './map.js';
import { memcacheBackend } from './memcache.js';
import { redisBackend } from './redis.js';
import { sqlBackend } from './sql.js';

/** Nothing is assumed about an adapter that none of the backends knows. */
export function backendOf(keyv: Keyv): Backend {
  const adapter = adapterOf(keyv);
  const prefix = prefixOf(keyv);
  return (
    mapBackend(adapter, prefix) ??
    redisBackend(adapter, prefix) ??
    sqlBackend(adapter, prefix) ??
    memcacheBackend(adapter, prefix) ??
    {}
  );
}
