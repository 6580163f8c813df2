import { setTimeout as pause } from 'node:timers/promises';
import { ignore } from '../../../support/errors.js';
import { type ClusterClient, clusterRoute } from './cluster.js';
import { AS_TEXT, type Dialer, type NodeClient, nodeRoute, type Route } from './route.js';

const READY_POLL = 10;

/** The part of a node-redis 5 or 6 sentinel client that we use. */
interface SentinelClient extends Pick<NodeClient, 'isOpen' | 'isReady' | 'connect' | 'on'> {
  _execute<T>(read: false, work: (primary: NodeClient) => Promise<T>): Promise<T>;
}

export type UserClient = NodeClient | ClusterClient | SentinelClient;

/** One listener per client, however many stores share it, which keeps its latest error. */
const heard = new WeakMap<object, { latest: unknown }>();

/** Routes over the user's client, which is connected if need be and is never closed. */
export function borrowedDialer(client: UserClient): Dialer {
  // Shared by overlapping attempts, which would otherwise pile up in a frozen client.
  let probe: Promise<Route> | undefined;
  return async (life) => {
    await whenReady(client, life);
    if ('masters' in client) return clusterRoute(client, life);
    probe ??= routeOver(client).finally(() => {
      probe = undefined;
    });
    const route = await probe;
    // While it is not ready, its offline queue would hold a command until nobody waits for it.
    const isLive = (): boolean => {
      if ((route.client as NodeClient).isReady) return true;
      life.abort(errorsOf(client).latest ?? new Error('the client is not connected'));
      return false;
    };
    return {
      ...route,
      send: (slot, command, format) =>
        isLive() ? route.send(slot, command, format) : Promise.reject(life.signal.reason),
      clientAt: (address) =>
        isLive() ? route.clientAt(address) : Promise.reject(life.signal.reason),
      primaries: () => (isLive() ? route.primaries() : []),
    };
  };
}

async function whenReady(client: UserClient, life: AbortController): Promise<void> {
  const errors = errorsOf(client);
  if (!client.isOpen) {
    errors.latest = undefined;
    client.connect().catch((error) => {
      errors.latest ??= error;
    });
  }
  while (!isReady(client)) {
    if (errors.latest !== undefined) throw errors.latest;
    await pause(READY_POLL, undefined, { signal: life.signal });
  }
  errors.latest = undefined;
}

function isReady(client: UserClient): boolean {
  return 'masters' in client ? client.masters.length > 0 : client.isReady;
}

function errorsOf(client: UserClient): { latest: unknown } {
  const known = heard.get(client);
  if (known) return known;
  const errors: { latest: unknown } = { latest: undefined };
  heard.set(client, errors);
  client.on('error', (error) => {
    errors.latest = error;
  });
  return errors;
}

async function routeOver(client: NodeClient | SentinelClient): Promise<Route> {
  // A sentinel client repeats a write whose reply was lost, so commands go to the client inside it.
  const node = '_execute' in client ? await client._execute(false, async (each) => each) : client;
  // Only the server knows the database once `select()` has been called.
  const info = await node.sendCommand(['CLIENT', 'INFO'], AS_TEXT).catch(ignore);
  const database = / db=(\d+)/.exec(String(info))?.[1];
  return nodeRoute(node, database === undefined ? undefined : Number(database));
}
