import type { Keyv } from 'keyv';
import { adapterOf, prefixOf } from '../shape.js';
import { CacheableAdapter, cacheableProfile } from './cacheable.js';
import { DefaultStoreAdapter } from './default-store.js';
import { iteratorProfile } from './iterator.js';
import { mapProfile } from './map.js';
import { memcacheProfile } from './memcache.js';
import type { AdapterProfile } from './profile.js';
import { redisProfile } from './redis.js';
import { sqlProfile } from './sql.js';
import { valkeyProfile } from './valkey.js';

export function profileOf(keyv: Keyv): AdapterProfile {
  const adapter = adapterOf(keyv);
  if (adapter instanceof DefaultStoreAdapter) return adapter.profile;
  if (adapter instanceof CacheableAdapter) return cacheableProfile(adapter.layers.map(profileOf));
  const prefix = prefixOf(keyv);
  return (
    mapProfile(adapter, prefix) ??
    redisProfile(adapter, prefix) ??
    valkeyProfile(adapter, prefix) ??
    sqlProfile(adapter, prefix) ??
    memcacheProfile(adapter, prefix) ??
    iteratorProfile(keyv, adapter, prefix) ??
    {}
  );
}
