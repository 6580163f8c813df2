import type { RedisClientOptions } from '@keyv/redis';
import { commandError, hasReplyCode, isForbidden } from '../errors.js';
import { slotOf } from '../slots.js';
import { connect, type NodeClient } from './client.js';
import { openCluster } from './cluster.js';
import { clusterPlan } from './cluster-plan.js';
import { Layout } from './layout.js';
import { childOf, endTogether } from './life.js';
import { pingDialer } from './ping-dialer.js';
import { type ProbeScope, probeKeyPair, probeServer, probeSharding, type Send } from './probe.js';
import { AS_TEXT, type Dialer } from './route.js';

/** Connects to one endpoint, and finds out what it is. A node of a cluster leads to the others. */
export function serverDialer(options: RedisClientOptions, scope: ProbeScope | undefined): Dialer {
  if (!scope) return pingDialer(options);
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
    const [route, { sharded, findings, slots }] = await connect(options, first, examine);
    const isElsewhere = hasReplyCode(findings, 'MOVED');
    const layout = Array.isArray(slots) ? new Layout(slots, route.addressOf(0)) : undefined;
    // A cluster of one node is used where we found it: the address it gives may be behind a proxy.
    if (layout && (layout.members.length > 1 || isElsewhere)) {
      first.abort();
      return openCluster(clusterPlan({ rootNodes: [options] }), scope, life, silenceLimit, layout);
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
