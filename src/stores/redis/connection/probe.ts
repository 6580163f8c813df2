import { ignore } from '../../../support/errors.js';
import { PROBE_KEY } from '../../../tier/keys.js';
import { encodeMessage } from '../../../tier/message.js';
import { commandError, hasReplyCode, isForbidden, isRefusal } from '../errors.js';
import type { Keyspace } from '../keyspace.js';
import type { connect } from './client.js';
import type { Command, Findings } from './route.js';

/** The store that a connection is for. A probe may touch only its keys and its channel. */
export interface ProbeScope {
  readonly keyspace: Keyspace;
  /** False if nothing will be published, which saves trying it. */
  publishes?(): boolean;
  /** Makes the connections that carry its commands, if they need more than a login. */
  readonly connect?: typeof connect | undefined;
}

export type Send = (command: Command) => Promise<unknown>;

// A proxy may refuse a whole script for a word in its text, so each question is a script of its own.
const NOTHING = 'return 1';
const ASK_TIME = "return redis.call('TIME')";
/** Uses the first channel that the user may publish to. Nobody listens to the first one. */
const ASK_PUBLISH = `
for i = 2, 3 do
  if not redis.acl_check_cmd or redis.acl_check_cmd('publish', ARGV[i], '') then
    return redis.call('PUBLISH', ARGV[i], ARGV[1])
  end
end`;

/** A key that is never written, in `slot` unless the namespace holds a hash tag. */
export function probeKeyIn(keyspace: Keyspace, slot: number): string {
  return keyspace.leaseIn(slot, PROBE_KEY);
}

/** Two keys that are never written, in two slots unless the namespace holds a hash tag. */
export function probeKeyPair(keyspace: Keyspace): [string, string] {
  return [keyspace.fullKey(PROBE_KEY), keyspace.fullKey(`${PROBE_KEY}:2`)];
}

/** Asks with a script, because some proxies split a plain command over their shards. */
export async function probeSharding(send: Send, keys: readonly string[]): Promise<boolean> {
  try {
    await send(['EVAL', NOTHING, `${keys.length}`, ...keys]);
    return false;
  } catch (error) {
    if (['CROSSSLOT', 'MOVED', 'CLUSTERDOWN'].some((code) => hasReplyCode(error, code)))
      return true;
    // What else the server refuses is for `ready()` to report. Reads may well work.
    if (isRefusal(error)) return false;
    throw error;
  }
}

/** Asks the server that holds `key` what scripts may do and how it evicts, in one round trip. */
export async function probeServer(
  send: Send,
  key: string,
  database: number,
  scope: ProbeScope,
): Promise<Omit<Findings, 'sharded'>> {
  const run = (script: string, ...args: string[]): Promise<unknown> =>
    send(['EVAL', script, '1', key, ...args]).then(ignore, (error) =>
      isRefusal(error) ? error : Promise.reject(error),
    );
  const channel = scope.keyspace.channel(database);
  const publishes = scope.publishes?.() ?? true;
  const [scriptsRefusal, timeRefusal, publishRefusal, memory, persistence, save] =
    await Promise.all([
      run(NOTHING),
      run(ASK_TIME),
      publishes && run(ASK_PUBLISH, encodeMessage('', {}), `${channel}::probe`, channel),
      send(['INFO', 'memory']).catch(ignore),
      send(['INFO', 'persistence']).catch(ignore),
      send(['CONFIG', 'GET', 'save']).catch(ignore),
    ]);
  const policy = volatilePolicyIn(String(memory));
  const hasOnlySnapshots = savesSnapshots(save) && /^aof_enabled:0/m.test(String(persistence));
  return {
    features: {
      // Where no script runs at all, these refusals say nothing about TIME or PUBLISH.
      timeInScripts: !timeRefusal || Boolean(scriptsRefusal),
      // A user who lacks the right could not publish outside a script either.
      publishInScripts: publishes && (!publishRefusal || isForbidden(commandError(publishRefusal))),
      evictsByTtl: policy === 'volatile-ttl',
    },
    warnings: [
      ...(policy === undefined ? [] : [evictionWarning(policy)]),
      ...(hasOnlySnapshots ? [SNAPSHOT_WARNING] : []),
    ],
  };
}

/** The eviction policy, if the server has a memory limit and evicts only keys that expire. */
function volatilePolicyIn(info: string): string | undefined {
  if (/^maxmemory:0\s/m.test(info)) return undefined;
  return /^maxmemory_policy:(volatile-\S+)/m.exec(info)?.[1];
}

/** `save` is the reply to CONFIG GET, which is a list over RESP2 and an object over RESP3. */
export function savesSnapshots(save: unknown): boolean {
  return Boolean(Object.values(save ?? {}).at(-1));
}

const SNAPSHOT_WARNING =
  'Redis saves snapshots and keeps no append-only file. After a crash it loads the last snapshot, and keys ' +
  'that were deleted or invalidated since then come back. Set save "" on a server that is only a cache, or appendonly yes.';

function evictionWarning(policy: string): string {
  return (
    `Redis's maxmemory-policy is ${policy}, which evicts only keys that expire. When it is full, ` +
    'rate limits and leases are lost before entries with no TTL. Use allkeys-lru, or give every entry a TTL.'
  );
}
