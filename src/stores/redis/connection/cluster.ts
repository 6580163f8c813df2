import { setTimeout as pause } from 'node:timers/promises';
import { createCluster, type RedisClientOptions } from '@keyv/redis';
import { ignore, TierError } from '../../../support/errors.js';
import { connectionError, hasReplyCode, lostError, replyOf } from '../errors.js';
import { slotOf } from '../slots.js';
import { addressIn, destroyWith } from './client.js';
import type { ClusterPlan } from './cluster-plan.js';
import { Connection } from './connection.js';
import { Layout, nodeName } from './layout.js';
import { childOf, firstToSucceed, reportStep } from './life.js';
import { pingDialer } from './ping-dialer.js';
import { type ProbeScope, probeKeyIn, probeServer } from './probe.js';
import {
  AS_TEXT,
  type ClusterRoute,
  type Command,
  PLAIN_REDIS,
  type ReplyFormat,
} from './route.js';
import type { Session } from './session.js';

const MIGRATION_PAUSE = 10;
const MAX_REDIRECTIONS = 16;
/** The least time between two readings of the layout that nobody waits for. */
const REFRESH_AFTER = 250;
/** One node's answers stand for all. More are asked in case some are down. */
const NODES_PROBED = 3;
const REDIRECTION = /^(MOVED|ASK) \d+ (.*):(\d+)$/;

/** Reads the layout, unless it is given, and finds out what the nodes allow. */
export async function openCluster(
  plan: ClusterPlan,
  scope: ProbeScope | undefined,
  life: AbortController,
  silenceLimit: () => number,
  layout?: Layout,
): Promise<ClusterRoute> {
  life.signal.throwIfAborted();
  const cluster = new Cluster(plan, scope, life, silenceLimit, layout);
  if (!layout) await cluster.refresh();
  await cluster.probe();
  return cluster;
}

/**
 * Sends each command straight to the primary of its slot, on a connection that fails and is dialled
 * again by itself. node-redis's cluster client is not used: it does not look for a new primary when
 * the old one dies, and has no way to replace the connection to one node.
 */
class Cluster implements ClusterRoute {
  readonly clustered = true;
  readonly sharded = true;
  readonly database = 0;
  features = PLAIN_REDIS.features;
  warnings = PLAIN_REDIS.warnings;
  client: object | undefined;
  readonly #plan: ClusterPlan;
  readonly #scope: ProbeScope | undefined;
  readonly #life: AbortController;
  readonly #silenceLimit: () => number;
  readonly #nodes = new Map<string, Connection>();
  #layout: Layout;
  #refreshing: Promise<void> | undefined;
  #refreshedAt = performance.now();
  #opening: Promise<object> | undefined;

  constructor(
    plan: ClusterPlan,
    scope: ProbeScope | undefined,
    life: AbortController,
    silenceLimit: () => number,
    layout = new Layout([], ''),
  ) {
    this.#plan = plan;
    this.#scope = scope;
    this.#life = life;
    this.#silenceLimit = silenceLimit;
    this.#layout = layout;
    life.signal.addEventListener('abort', () => {
      for (const node of this.#nodes.values()) node.close();
      this.#nodes.clear();
    });
  }

  send(slot: number, command: Command, format: ReplyFormat): Promise<unknown> {
    const address = this.#layout.ownerOf(slot);
    return this.sendTo(address, command, format).catch((error) =>
      this.#follow(error, address, slot, command, format),
    );
  }

  sendTo(address: string, command: Command, format: ReplyFormat): Promise<unknown> {
    const session = this.#nodes.get(address)?.session;
    if (session) return session.send(0, command, format);
    return this.#use(address).then((opened) => opened.send(0, command, format));
  }

  addressOf(slot: number): string {
    return this.#layout.ownerOf(slot);
  }

  slotAt(address: string): number | undefined {
    return this.#layout.slotAt(address);
  }

  primaries(): readonly string[] {
    return this.#layout.primaries;
  }

  reachable(): readonly string[] {
    const isOpen = (address: string): number => (this.#nodes.get(address)?.session ? 1 : 0);
    return this.primaries()
      .filter((address) => !this.#nodes.get(address)?.isDown)
      .sort((a, b) => isOpen(b) - isOpen(a));
  }

  connected(): readonly string[] {
    return [...this.#nodes].flatMap(([address, { session }]) => (session ? address : []));
  }

  optionsAt(address: string): Promise<RedisClientOptions> {
    return this.#plan.optionsAt(address);
  }

  progress(address: string): number {
    if (address !== '') return this.#nodes.get(address)?.progress('') ?? 0;
    return [...this.#nodes.values()].reduce((sum, node) => sum + node.progress(''), 0);
  }

  async connectTo(address: string): Promise<unknown> {
    const node = this.#node(address);
    if (!node.session) this.#refreshSoon();
    return node.open();
  }

  refresh(maxAge = 0): Promise<void> {
    if (performance.now() - this.#refreshedAt < maxAge) return Promise.resolve();
    this.#refreshing ??= this.#readLayout().finally(() => {
      this.#refreshing = undefined;
      this.#refreshedAt = performance.now();
    });
    return this.#refreshing;
  }

  /** Resolves once one primary has answered. Without a scope it is asked nothing more. */
  async probe(): Promise<void> {
    const scope = this.#scope;
    const probeAt = async (address: string) => {
      if (!scope)
        return this.#node(address)
          .openInBackground()
          .then(() => PLAIN_REDIS);
      const key = probeKeyIn(scope.keyspace, this.slotAt(address) ?? 0);
      const slot = slotOf(key);
      await this.#node(this.addressOf(slot)).openInBackground();
      return probeServer((command) => this.send(slot, command, AS_TEXT), key, 0, scope);
    };
    const found = await firstToSucceed(this.primaries().slice(0, NODES_PROBED).map(probeAt));
    this.features = found.features;
    this.warnings = found.warnings;
  }

  openClient(): Promise<object> {
    const open = async (): Promise<object> => {
      const client = createCluster({ ...this.#plan.clientOptions(), minimizeConnections: true });
      client.on('error', ignore);
      destroyWith(this.#life, client);
      await client.connect();
      this.client = client;
      return client;
    };
    this.#opening ??= open().catch((error) => {
      this.#opening = undefined;
      throw connectionError(error);
    });
    return this.#opening;
  }

  /** Goes where the cluster says, in an error, that the slot is. */
  async #follow(
    firstError: unknown,
    firstAddress: string,
    slot: number,
    command: Command,
    format: ReplyFormat,
  ): Promise<unknown> {
    let [error, address] = [firstError, firstAddress];
    for (let redirections = 0; redirections < MAX_REDIRECTIONS; redirections++) {
      const [, kind, host = '', port] = REDIRECTION.exec(replyOf(error)) ?? [];
      if (kind === 'MOVED') this.#refreshSoon();
      if (kind) address = nodeName(host, Number(port), address);
      else {
        if (!hasReplyCode(error, 'CLUSTERDOWN')) break;
        // A node that was removed from the cluster serves no slot, and another has taken this one.
        const mayHaveLeft = replyOf(error).includes('not served');
        if (mayHaveLeft) await this.refresh().catch(ignore);
        else this.#refreshSoon();
        if (this.addressOf(slot) === address) break;
        address = this.addressOf(slot);
      }
      if (kind === 'MOVED') this.#layout.assign(slot, slot, address);
      // Just after a move two nodes can each name the other, until they have exchanged the news.
      if (kind === 'MOVED' && redirections > 1) await pause(redirections * MIGRATION_PAUSE);
      try {
        const session = await this.#use(address);
        if (kind === 'ASK') session.send(0, ['ASKING']).catch(ignore);
        return await session.send(0, command, format);
      } catch (next) {
        error = next;
      }
    }
    throw error;
  }

  async #use(address: string): Promise<Session> {
    // A node that has no connection may have been replaced by its replica.
    if (!this.#nodes.get(address)?.session) this.#refreshSoon();
    return this.#node(address).use();
  }

  #node(address: string): Connection {
    const { signal } = this.#life;
    if (signal.aborted) throw connectionError(signal.reason);
    if (address === '') {
      throw new TierError('TIER_UNAVAILABLE', 'No node of the Redis cluster serves this slot.');
    }
    let node = this.#nodes.get(address);
    if (!node) {
      node = new Connection(
        async (life, limit) =>
          pingDialer(await this.optionsAt(address), this.#scope?.connect)(life, limit),
        { step: () => reportStep(this.#life) },
      );
      this.#nodes.set(address, node);
    }
    node.tolerate(this.#silenceLimit());
    return node;
  }

  #refreshSoon(): void {
    this.refresh(REFRESH_AFTER).catch(ignore);
  }

  async #readLayout(): Promise<void> {
    // A random one, so that a node which has yet to hear of a failover is not believed for long.
    const open = [...this.#nodes].filter(([, node]) => node.session);
    const [address = '', node] = open[Math.floor(Math.random() * open.length)] ?? [];
    const slots = await node?.session?.send(0, ['CLUSTER', 'SLOTS']).catch(ignore);
    // A node that was removed from the cluster still answers, and knows of no slots.
    const isKnown = Array.isArray(slots) && slots.length > 0;
    this.#layout = isKnown ? layoutFrom(slots, address) : await this.#askEveryone();

    for (const [name, each] of this.#nodes) {
      if (this.primaries().includes(name) || each.session?.isBusy) continue;
      this.#nodes.delete(name);
      each.close(lostError(new Error(`${name} is no longer a primary`)));
    }
  }

  /** The roots may be what was lost, so the nodes that were last known are asked too. */
  async #askEveryone(): Promise<Layout> {
    const search = childOf(this.#life);
    const ask = async (options: RedisClientOptions): Promise<Layout> => {
      const connection = new Connection(pingDialer(options), { step: () => reportStep(search) });
      search.signal.throwIfAborted();
      search.signal.addEventListener('abort', () => connection.close());
      const session = await connection.openInBackground();
      return layoutFrom(await session.send(0, ['CLUSTER', 'SLOTS']), addressIn(options));
    };
    const members = this.#layout.members.map((address) => this.optionsAt(address).then(ask));
    return firstToSucceed([...this.#plan.roots().map(ask), ...members]).finally(() =>
      search.abort(),
    );
  }
}

function layoutFrom(slots: unknown, source: string): Layout {
  const layout = new Layout(slots as unknown[], source);
  if (layout.primaries.length > 0) return layout;
  throw new TierError('TIER_UNAVAILABLE', 'No node of the Redis cluster serves any slot.');
}
