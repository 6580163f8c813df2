import type { Keyv } from 'keyv';
import { type Duration, parseTtl } from '../../support/duration.js';
import { ArgumentError } from '../../support/errors.js';
import { checkCount, checkOptions, checkText, invalidOption } from '../../support/validate.js';
import { type CodecOptions, createCodec } from '../codec/index.js';
import { withCompression } from '../codec/with-compression.js';
import { keyvOnTier } from '../tier-keyv.js';
import { type Address, parseNodes } from './addresses.js';
import { Cluster } from './cluster.js';
import { ClusterTier } from './cluster-tier.js';
import type { Transport } from './dial.js';
import { MemcachedNode } from './node.js';
import { createPlacement } from './placement.js';
import { type MemcachedParts, MemcachedTier } from './tier.js';
import { type MemcachedTlsOptions, resolveTls } from './tls.js';

export interface MemcachedStoreOptions extends CodecOptions {
  /** Starts every key, and is what `clear()` covers. Default: `'tierkeep'`. */
  readonly namespace?: string | undefined;
  /** The TTL of writes that give none. Default: no expiry. */
  readonly ttl?: Duration | undefined;
  /** The SASL user, for nodes whose address names none. Default: no login. */
  readonly username?: string | undefined;
  /** That user's password. Default: none. */
  readonly password?: string | undefined;
  /** Connects over TLS, and checks each server's certificate. Default: `false`. */
  readonly tls?: boolean | MemcachedTlsOptions | undefined;
  /**
   * Takes `nodes` for a configuration endpoint, as ElastiCache and Memorystore have, and asks it for
   * the nodes every `interval`, which is `'10s'` unless given. Default: `false`.
   */
  readonly discover?: boolean | { readonly interval?: Duration | undefined } | undefined;
  /** A larger entry is refused. Default: 1,047,552, which fits memcached's default of 1 MiB. */
  readonly maxEntryBytes?: number | undefined;
  /** A connection that leaves requests unanswered for this long is replaced. Default: `'2s'`. */
  readonly socketTimeout?: Duration | undefined;
}

const OPTIONS = [
  'namespace',
  'ttl',
  'username',
  'password',
  'tls',
  'discover',
  'maxEntryBytes',
  'socketTimeout',
  'classes',
  'compress',
] satisfies (keyof MemcachedStoreOptions)[];

/** An item also holds its key, its stamp and the server's bookkeeping. */
const DEFAULT_MAX_ENTRY_BYTES = 1024 * 1024 - 1024;
/** Leaves room for a digest within memcached's 250 bytes. */
const MAX_NAMESPACE_LENGTH = 200;

/**
 * A store on one or more memcached servers. It finds out which protocol each of them speaks.
 *
 * @param nodes `'host:port'` or `'user:password@host:port'`: one, several with commas, or an array.
 */
export function memcachedStore(
  nodes: string | readonly string[],
  options: MemcachedStoreOptions = {},
): Keyv {
  checkOptions(options, OPTIONS, 'memcachedStore');
  const name = checkText(options.namespace ?? 'tierkeep', 'namespace');
  const namespace = encodeURIComponent(name);
  if (namespace.length > MAX_NAMESPACE_LENGTH) {
    const expected = `at most ${MAX_NAMESPACE_LENGTH} characters once percent-encoded`;
    throw invalidOption('namespace', name, expected);
  }
  const ttl = parseTtl(options.ttl ?? 0, 'ttl');
  const timeout = parseTtl(options.socketTimeout ?? '2s', 'socketTimeout');
  const maxEntryBytes = checkCount(
    options.maxEntryBytes ?? DEFAULT_MAX_ENTRY_BYTES,
    'maxEntryBytes',
  );
  const codec = createCodec({ classes: options.classes, compress: options.compress });
  const addresses = parseNodes(nodes, credentialsOf(options));
  const transport = { tls: resolveTls(options.tls ?? false), timeout };
  const interval = discoveryInterval(options.discover ?? false);

  const parts = { namespace, codec, maxEntryBytes };
  const { createTier, close } =
    interval === undefined
      ? onFixedNodes(addresses, transport, parts)
      : onCluster(addresses, transport, parts, interval);
  return keyvOnTier(
    {
      createTier: (context, defaultTtl) => withCompression(createTier(defaultTtl), codec, context),
      close,
    },
    name,
    ttl,
  );
}

type Parts = Omit<MemcachedParts, 'servers'>;

interface Servers {
  createTier(ttl: () => number | undefined): MemcachedTier;
  close(): void;
}

function onFixedNodes(addresses: Address[], transport: Transport, parts: Parts): Servers {
  const nodes = addresses.map((address) => new MemcachedNode(address, parts.namespace, transport));
  const servers = { layout: { nodes, nodeOf: createPlacement(nodes) } };
  return {
    createTier: (ttl) => new MemcachedTier({ ...parts, servers }, ttl),
    close() {
      for (const node of nodes) node.close();
    },
  };
}

function onCluster(
  addresses: Address[],
  transport: Transport,
  parts: Parts,
  interval: number,
): Servers {
  const [endpoint] = addresses;
  if (endpoint === undefined || addresses.length > 1) {
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      `With discover, memcachedStore takes one configuration endpoint, not ${addresses.length} nodes.`,
    );
  }
  const servers = new Cluster(endpoint, parts.namespace, transport, interval);
  const shared = { ...parts, servers, lastWrites: new Map() };
  return { createTier: (ttl) => new ClusterTier(shared, ttl), close: () => servers.close() };
}

/** In ms. Undefined for a fixed list of nodes. */
function discoveryInterval(discover: NonNullable<MemcachedStoreOptions['discover']>) {
  if (discover === false) return undefined;
  const given = discover === true ? {} : discover;
  if (typeof given !== 'object')
    throw invalidOption('discover', given, 'true, false or { interval }');
  checkOptions(given, ['interval'], 'discover');
  const interval = parseTtl(given.interval ?? '10s', 'discover.interval');
  if (interval !== Infinity) return interval;
  throw invalidOption('discover.interval', given.interval, "a time above 0, such as '10s'");
}

function credentialsOf({ username, password }: MemcachedStoreOptions) {
  const given = [username, password].filter((each) => each !== undefined);
  const sound = given.every((each) => typeof each === 'string' && /^[^\0]+$/.test(each));
  if (sound && given.length !== 1) return { username, password };
  throw new ArgumentError(
    'INVALID_OPTION',
    'username and password must both be non-empty strings, or both be left out.',
  );
}
