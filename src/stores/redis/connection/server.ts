import type { RedisClientOptions } from '@keyv/redis';
import { commandError, hasReplyCode, isForbidden } from '../errors.js';
import { slotOf } from '../slots.js';
import { connect, type NodeClient, socketOf, withSocket } from './client.js';
import { openCluster } from './cluster.js';
import { clusterPlan } from './cluster-plan.js';
import { explainHangUp } from './hang-up.js';
import { Layout } from './layout.js';
import { childOf, endTogether } from './life.js';
import { pingDialer } from './ping-dialer.js';
import { type ProbeScope, probeKeyPair, probeServer, probeSharding, type Send } from './probe.js';
import { AS_TEXT, type Dialer } from './route.js';

/**
 * Connects to one endpoint, and finds out what it is. A node of a cluster leads to the others.
 * `current` is asked for each new connection, since the user may have changed a password.
 */
export function serverDialer(
  current: () => RedisClientOptions,
  scope: ProbeScope | undefined,
): Dialer {
  return async (life, silenceLimit) => {
    const options = current();
    const dial = scope ? probingDialer(options, current, scope) : pingDialer(options);
    const route = await dial(life, silenceLimit);
    if (route.clustered) return route;
    // A second connection has to reach the same server as the first.
    const { host, port, path } = socketOf(options);
    return { ...route, optionsAt: async () => withSocket(current(), { host, port, path }) };
  };
}

function probingDialer(
  options: RedisClientOptions,
  current: () => RedisClientOptions,
  scope: ProbeScope,
): Dialer {
  const open = scope.connect ?? connect;
  const keys = probeKeyPair(scope.keyspace);
  // With a hash tag in the namespace no two keys are in two slots, so only the layout can tell.
  const isTagged = slotOf(keys[0]) === slotOf(keys[1]);

  const examine = async (client: NodeClient) => {
    const send: Send = (command) => client.sendCommand(command, AS_TEXT);
    const askLayout = () => settle(send(['CLUSTER', 'SLOTS']));
    const [sharded, findings, early] = await Promise.all([
      probeSharding(send, keys),
      settle(probeServer(send, keys[0], options.database ?? 0, scope)),
      isTagged ? askLayout() : undefined,
    ]);
    return { sharded, findings, slots: early ?? (sharded ? await askLayout() : undefined) };
  };

  return async (life, silenceLimit) => {
    const first = childOf(life);
    const [route, { sharded, findings, slots }] = await open(options, first, examine).catch(
      (error) => explainHangUp(error, options, keys[0], life),
    );
    const isElsewhere = hasReplyCode(findings, 'MOVED');
    const layout = Array.isArray(slots) ? new Layout(slots, route.addressOf(0)) : undefined;
    // A cluster of one node is used where we found it: the address it gives may be behind a proxy.
    if (layout && (layout.members.length > 1 || isElsewhere)) {
      first.abort();
      const plan = clusterPlan(() => ({ rootNodes: [current()] }));
      return openCluster(plan, scope, life, silenceLimit, layout);
    }
    if (isElsewhere && slots instanceof Error && isForbidden(commandError(slots))) {
      throw commandError(slots, '+cluster|slots, since the server is a cluster');
    }
    if (findings instanceof Error) throw findings;
    endTogether(first, life);
    const isOutdatedBy = (error: unknown): boolean =>
      hasReplyCode(error, 'MOVED') || (!sharded && hasReplyCode(error, 'CROSSSLOT'));
    return { ...route, ...findings, sharded, isOutdatedBy };
  };
}

function settle<T>(work: Promise<T>): Promise<T | Error> {
  return work.catch((error: Error) => error);
}
