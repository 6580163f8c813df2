import { Keyv } from 'keyv';
import { type Duration, parseTtl } from '../../support/duration.js';
import { checkBoolean, checkOptions } from '../../support/validate.js';
import { ABILITIES, type Abilities } from '../../tier/abilities.js';
import { type CodecOptions, createCodec } from '../codec/index.js';
import { withCompression } from '../codec/with-compression.js';
import { keyvSerialization } from '../keyv-face.js';
import { RedisAdapter } from './adapter.js';
import { connect } from './connection/client.js';
import { Connection } from './connection/connection.js';
import type { ProbeScope } from './connection/probe.js';
import { dialerFor, type RedisTarget } from './connection/target.js';
import { Keyspace } from './keyspace.js';
import { createScriptHost } from './script-host.js';
import { Subscription } from './subscription.js';
import { RedisTier, type StoreParts } from './tier.js';
import { Tracking } from './tracking/tracking.js';

export interface RedisStoreOptions extends CodecOptions {
  /**
   * Keys are stored as `<namespace>::<key>`, or bare if this is `''`. It may not hold `::` or end
   * in `:`. Default: `'tierkeep'`.
   */
  readonly namespace?: string | undefined;
  /** The lifetime of an entry for which neither the call nor the cache gives one. Default: none. */
  readonly ttl?: Duration | undefined;
  /**
   * Lets a store without a namespace clear and delete by pattern, which then reaches every key of
   * the database. Default: `false`.
   */
  readonly ownsDatabase?: boolean | undefined;
  /**
   * Has Redis report changes of the keys that this process holds, whichever program makes them, in
   * place of the broadcast of every write. It needs Redis 7 or Valkey. Default: `false`.
   */
  readonly tracking?: boolean | undefined;
}

const OPTIONS = ['namespace', 'classes', 'ttl', 'ownsDatabase', 'compress', 'tracking'];

/**
 * A Keyv on Redis, through which caches also share leases and invalidations, and rate limiters
 * their counts. It connects when it is first used.
 */
export function redisStore(target: RedisTarget, options: RedisStoreOptions = {}): Keyv {
  checkOptions(options, OPTIONS, 'redisStore');
  const { namespace = 'tierkeep', ownsDatabase = false, classes } = options;
  const keyspace = new Keyspace(namespace);
  const ttl = options.ttl === undefined ? undefined : parseTtl(options.ttl, 'ttl');
  /** Each cache's tier, and whether it publishes. */
  const tiers = new Map<RedisTier, boolean>();
  const publishes = (): boolean => tiers.size === 0 || [...tiers.values()].includes(true);
  const tracks = checkBoolean(options.tracking ?? false, 'tracking');
  const scope: ProbeScope = {
    keyspace,
    publishes,
    connect: (...args) => (tracking?.connect ?? connect)(...args),
  };
  const connection = new Connection(dialerFor(target, 'redisStore', scope));
  const codec = createCodec({ classes, compress: options.compress });
  const broadcast = new Subscription(connection, (database) => keyspace.channel(database));
  const tracking = tracks ? new Tracking(connection, keyspace, codec, broadcast) : undefined;
  const parts: StoreParts = {
    keyspace,
    connection,
    codec,
    tracking,
    subscription: tracking ?? broadcast,
    ownsData: checkBoolean(ownsDatabase, 'ownsDatabase') || namespace !== '',
    defaultTtl: ttl,
  };

  const abilities: Abilities = {
    createTier(context) {
      const tier = new RedisTier(parts, context, () => {
        tiers.delete(tier);
        if (tiers.size === 0) connection.close();
      });
      tiers.set(tier, context.broadcast);
      return withCompression(tier, parts.codec, context);
    },
    scripts: createScriptHost(connection, keyspace),
  };
  // Its caches' tiers close too, or their probes and subscriptions would connect again.
  const disconnect = async (): Promise<void> => {
    parts.subscription.close();
    const closing = Array.from(tiers.keys(), (tier) => tier.closeWithStore());
    connection.close();
    await Promise.all(closing);
  };

  const keyv = new Keyv(new RedisAdapter(parts, disconnect), {
    ...keyvSerialization(parts.codec),
    namespace: namespace || undefined,
    ttl: ttl === Infinity ? undefined : ttl,
    useKeyPrefix: false,
    throwOnErrors: true,
  });
  return Object.assign(keyv, { [ABILITIES]: abilities });
}
