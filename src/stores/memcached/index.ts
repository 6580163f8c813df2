import type { Keyv } from 'keyv';
import { type Duration, parseTtl } from '../../support/duration.js';
import { ArgumentError } from '../../support/errors.js';
import { checkCount, checkOptions, checkText, invalidOption } from '../../support/validate.js';
import { type CodecOptions, createCodec } from '../codec/index.js';
import { withCompression } from '../codec/with-compression.js';
import { keyvOnTier } from '../tier-keyv.js';
import { parseNodes } from './addresses.js';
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

  const servers = addresses.map((address) => new MemcachedNode(address, namespace, transport));
  const nodeOf = createPlacement(servers);
  const parts: MemcachedParts = { nodes: servers, nodeOf, namespace, codec, maxEntryBytes };
  return keyvOnTier(
    {
      createTier: (context, defaultTtl) =>
        withCompression(new MemcachedTier(parts, defaultTtl), codec, context),
      close() {
        for (const server of servers) server.close();
      },
    },
    name,
    ttl,
  );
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
