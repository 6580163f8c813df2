import { TierError } from '../../support/errors.js';
import { LIMIT_PREFIX, RESERVED_PREFIX } from '../../tier/keys.js';
import type { Notice } from '../../tier/message.js';
import { type KeyPattern, matches, prefixPattern } from '../../tier/pattern.js';
import type { Spared } from '../../tier/tier.js';
import type { Session } from './connection/session.js';
import { isConnectionLost } from './errors.js';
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
  const steps = async function* (): AsyncGenerator<string[]> {
    for await (const fullKeys of scan(await host.session(), glob, ['TYPE', 'string'])) {
      yield fullKeys.map((fullKey) => keyspace.keyOf(fullKey)).filter(isListed);
    }
  };
  let hasListed = false;
  try {
    for await (const keys of steps()) {
      hasListed ||= keys.length > 0;
      yield keys;
    }
  } catch (error) {
    // The server may have closed the connection while this process was frozen.
    if (hasListed || !isConnectionLost(error)) throw error;
    yield* steps();
  }
}

export function clear(host: SweepHost, spared?: Spared): AsyncGenerator<string[]> {
  checkOwnership(host);
  const isCleared = (key: string): boolean =>
    !key.startsWith(LIMIT_PREFIX) && !isNested(host.keyspace, key, LIMIT_PREFIX);
  return sweep(host, EVERY_KEY, isCleared, { clear: true }, spared);
}

export function deleteMatching(
  host: SweepHost,
  pattern: KeyPattern,
  spared?: Spared,
): AsyncGenerator<string[]> {
  checkOwnership(host, 'Deleting by prefix or pattern');
  const isDeleted = (key: string): boolean =>
    matches(pattern, key) && !isNested(host.keyspace, key);
  return sweep(host, pattern, isDeleted, { pattern }, spared);
}

/**
 * Lease keys go first. Otherwise a load that began before the call could store its entry in a part of
 * the key space that the scan has passed, and take its lease away before the scan got there.
 *
 * A node of a cluster that fails does not stop the others being swept. Its error comes last.
 */
async function* sweep(
  host: SweepHost,
  pattern: KeyPattern,
  isCovered: (key: string) => boolean,
  notice: Notice,
  spared: Spared | undefined,
): AsyncGenerator<string[]> {
  const { keyspace } = host;
  const session = await host.session();
  const failures: unknown[] = [];

  async function* remove(glob: string, keyOf: (name: string) => string, areEntries: boolean) {
    try {
      for await (const found of scan(session, glob)) {
        yield [];
        // Writes go on between steps, so what is spared is decided in the step that deletes.
        const names = found.filter((name) => isCovered(keyOf(name)) && !spared?.(keyOf(name)));
        if (names.length === 0) continue;
        await unlink(session, names).catch((error) => {
          if (!session.route.clustered) throw error;
          failures[0] ??= error;
        });
        yield areEntries ? names.map(keyOf) : [];
      }
    } catch (error) {
      if (!session.route.clustered) throw error;
      failures[0] ??= error;
    }
  }
  yield* remove(keyspace.leaseGlob(pattern), (name) => keyspace.keyOfLease(name), false);
  yield* remove(keyspace.entryGlob(pattern), (name) => keyspace.keyOf(name), true);
  await host.announce(session, notice);
  if (failures.length > 0) throw failures[0];
}

/** With shards one key at a time, which works also while its slot is moving. */
function unlink(session: Session, fullKeys: string[]): Promise<unknown> {
  if (!session.route.sharded) return session.send(0, ['UNLINK', ...fullKeys]);
  return Promise.all(fullKeys.map((fullKey) => session.send(slotOf(fullKey), ['UNLINK', fullKey])));
}

/** A store without a namespace also sees what the stores with one keep for themselves. */
function isNested(keyspace: Keyspace, key: string, prefix = RESERVED_PREFIX): boolean {
  return keyspace.prefix === '' && key.includes(SEPARATOR + prefix);
}

/** Throws if the store cannot tell its keys from others'. */
export function checkOwnership(host: Pick<SweepHost, 'ownsData'>, action = 'clear()'): void {
  if (host.ownsData) return;
  throw new TierError(
    'TIER_UNSUPPORTED',
    `${action} is refused: without a namespace, a redisStore cannot tell its keys from other ` +
      "applications'. Give it a namespace, or set ownsDatabase: true if every key may be deleted.",
  );
}
