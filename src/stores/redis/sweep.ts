import { TierError } from '../../support/errors.js';
import { LIMIT_PREFIX, RESERVED_PREFIX } from '../../tier/keys.js';
import type { Notice } from '../../tier/message.js';
import { type KeyPattern, matches, prefixPattern } from '../../tier/pattern.js';
import type { Session } from './connection/session.js';
import { type Keyspace, SEPARATOR } from './keyspace.js';
import { scan } from './scan.js';
import { slotOf } from './slots.js';

const EVERY_KEY = prefixPattern('');

export interface SweepHost {
  readonly keyspace: Keyspace;
  readonly ownsData: boolean;
  session(): Promise<Session>;
  announce(session: Session, notice: Notice): Promise<void>;
}

export async function* listKeys(host: SweepHost, pattern: KeyPattern): AsyncGenerator<string[]> {
  const { keyspace } = host;
  const isListed = (key: string): boolean =>
    matches(pattern, key) && (host.ownsData ? !isNested(keyspace, key) : !key.includes(SEPARATOR));
  const glob = keyspace.entryGlob(pattern);
  for await (const fullKeys of scan(await host.session(), keyspace, glob, ['TYPE', 'string'])) {
    yield fullKeys.map((fullKey) => keyspace.keyOf(fullKey)).filter(isListed);
  }
}

export function clear(host: SweepHost): AsyncGenerator<string[]> {
  checkOwnership(host, 'clear()');
  const isCleared = (key: string): boolean =>
    !key.startsWith(LIMIT_PREFIX) && !isNested(host.keyspace, key, LIMIT_PREFIX);
  return sweep(host, EVERY_KEY, isCleared, { clear: true });
}

export function deleteMatching(host: SweepHost, pattern: KeyPattern): AsyncGenerator<string[]> {
  checkOwnership(host, 'Deleting by prefix or pattern');
  const isDeleted = (key: string): boolean =>
    matches(pattern, key) && !isNested(host.keyspace, key);
  return sweep(host, pattern, isDeleted, { pattern });
}

/**
 * Leases go first. Otherwise a load that began before the call could store its entry in a part of
 * the key space that the scan has passed, and take its lease away before the scan got there.
 */
async function* sweep(
  host: SweepHost,
  pattern: KeyPattern,
  isDoomed: (key: string) => boolean,
  notice: Notice,
): AsyncGenerator<string[]> {
  const { keyspace } = host;
  const session = await host.session();
  for await (const found of scan(session, keyspace, keyspace.leaseGlob(pattern))) {
    const leases = found.filter((lease) => isDoomed(keyspace.keyOfLease(lease)));
    yield [];
    if (leases.length === 0) continue;
    await unlink(session, leases);
    yield [];
  }
  for await (const found of scan(session, keyspace, keyspace.entryGlob(pattern))) {
    const fullKeys = found.filter((fullKey) => isDoomed(keyspace.keyOf(fullKey)));
    yield [];
    if (fullKeys.length === 0) continue;
    await unlink(session, fullKeys);
    yield fullKeys.map((fullKey) => keyspace.keyOf(fullKey));
  }
  await host.announce(session, notice);
}

/** In a cluster one key at a time, which works also while its slot is moving. */
function unlink(session: Session, fullKeys: string[]): Promise<unknown> {
  if (!session.route.clustered) return session.send(0, ['UNLINK', ...fullKeys]);
  return Promise.all(fullKeys.map((fullKey) => session.send(slotOf(fullKey), ['UNLINK', fullKey])));
}

/** A store without a namespace also sees what the stores with one keep for themselves. */
function isNested(keyspace: Keyspace, key: string, prefix = RESERVED_PREFIX): boolean {
  return keyspace.prefix === '' && key.includes(SEPARATOR + prefix);
}

function checkOwnership(host: SweepHost, action: string): void {
  if (host.ownsData) return;
  throw new TierError(
    'TIER_UNSUPPORTED',
    `${action} is refused: without a namespace, a redisStore cannot tell its keys from other ` +
      "applications'. Give it a namespace, or set ownsDatabase: true if every key may be deleted.",
  );
}
