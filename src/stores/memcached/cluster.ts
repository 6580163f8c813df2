import { ignore, toError } from '../../support/errors.js';
import { inBackground, startIdleTimer, within } from '../../support/timers.js';
import type { Address } from './addresses.js';
import { closed, type Transport } from './dial.js';
import { askEndpoint, type Listing } from './endpoint.js';
import { advance, isSame, type Membership, startHistory } from './history.js';
import { MemcachedNode, type OutOfStep } from './node.js';
import { createPlacement, seedOf } from './placement.js';
import type { Layout } from './tier.js';

/** A failing node has the endpoint asked early, but no more often than this, in ms. */
const LEAST_PAUSE = 1000;
/** The share of the socket timeout for which a silent node may hold up a change. */
const ANNOUNCE_SHARE = 1 / 8;
/** A node that contradicts the endpoint for this many ms remembers a cluster that is gone. */
const OVERRULE_AFTER = 60_000;
/** Each race for a node's history has a winner, so a loser soon finds its work done. */
const MAX_RACES = 3;

/**
 * Follows the list of nodes at a configuration endpoint.
 *
 * Processes hear of a change at different moments. So the first to hear writes it into each node's
 * history before using it, and the others find it there with their next call.
 */
export class Cluster {
  /** It has no nodes until the endpoint has answered. */
  layout: Layout = { nodes: [], nodeOf: createPlacement<MemcachedNode>([]) };
  /** Why the endpoint was last asked in vain, until it answers. */
  error: Error | undefined;
  /** Rises with each step of following a change, which a call that waits for it sees as progress. */
  steps = 0;
  readonly #endpoint: Address;
  readonly #namespace: string;
  readonly #transport: Transport;
  readonly #interval: number;
  /** Those of the layout, and of the one that is being announced. */
  readonly #nodes = new Map<string, MemcachedNode>();
  readonly #recording = new WeakMap<MemcachedNode, Promise<boolean>>();
  /** Since when each node has contradicted the layout. */
  readonly #contradicting = new Map<MemcachedNode, number>();
  #lastAnswer: Membership | undefined;
  #askedAt = 0;
  #refreshing: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** Lasts from the first call until `close`. */
  #session: AbortController | undefined;

  constructor(endpoint: Address, namespace: string, transport: Transport, interval: number) {
    this.#endpoint = endpoint;
    this.#namespace = namespace;
    this.#transport = transport;
    this.#interval = interval;
  }

  /** Starts following if need be. Gives what to wait for while no nodes are known. */
  open(): Promise<void> | undefined {
    if (this.layout.membership === undefined) return this.#refresh();
    if (this.#session === undefined) this.#refresh().catch(ignore);
    return undefined;
  }

  /** A node has failed, perhaps because it was removed. */
  hurry(): void {
    if (this.#session && Date.now() - this.#askedAt >= LEAST_PAUSE) this.#refresh().catch(ignore);
  }

  /** Brings the node up to this process's layout, or else this process up to the node's. */
  async reconcile({ node, membership }: OutOfStep): Promise<void> {
    if (this.#session === undefined) throw closed();
    const isCurrent = (): boolean => membership === this.layout.membership;
    if (!membership || !isCurrent() || (await this.#record(node, membership))) return;
    if (!isCurrent()) return;
    await this.#refresh();
    if (!isCurrent()) return;
    const since = this.#contradicting.get(node) ?? Date.now();
    this.#contradicting.set(node, since);
    if (Date.now() - since >= OVERRULE_AFTER) await this.#record(node, membership, true);
  }

  close(): void {
    this.#session?.abort();
    this.#session = this.#refreshing = undefined;
    clearTimeout(this.#timer);
    for (const node of this.#nodes.values()) node.close();
  }

  #refresh(): Promise<void> {
    this.#session ??= new AbortController();
    const { signal } = this.#session;
    this.#refreshing ??= inBackground(() => this.#follow(signal)).finally(() => {
      if (signal.aborted) return;
      this.#refreshing = undefined;
      this.#timer = startIdleTimer(() => this.#refresh().catch(ignore), this.#interval);
    });
    return this.#refreshing;
  }

  async #follow(signal: AbortSignal): Promise<void> {
    clearTimeout(this.#timer);
    this.#askedAt = Date.now();
    const listing = await askEndpoint(this.#endpoint, this.#transport, signal).catch((error) => {
      if (!signal.aborted) this.error = toError(error);
      throw error;
    });
    this.error = undefined;
    const current = this.layout.membership;
    const previous = this.#lastAnswer;
    const next = { version: listing.version, members: listing.addresses.map(seedOf) };
    this.#lastAnswer = next;
    if (current && next.version <= current.version) {
      // A step back may come from a node that lags, so it counts only when it is repeated.
      if (isSame(next, current) || !previous || !isSame(next, previous)) return;
    }
    await this.#adopt(listing, next, signal);
  }

  async #adopt({ addresses }: Listing, membership: Membership, signal: AbortSignal): Promise<void> {
    this.steps++;
    const nodes = addresses.map((address) => {
      const known = this.#nodes.get(address.name);
      const node = known ?? new MemcachedNode(address, this.#namespace, this.#transport);
      this.#nodes.set(address.name, node);
      return node;
    });
    // Nodes that leave are told too: a process that still reads them must find out.
    const told = [...this.#nodes.values()].map((node) => this.#write(node, membership, false));
    const patience = Math.min(this.#transport.timeout, OVERRULE_AFTER) * ANNOUNCE_SHARE;
    await within(Promise.allSettled(told), patience);
    if (signal.aborted) throw closed();

    this.layout = { nodes, nodeOf: createPlacement(nodes), membership };
    this.#contradicting.clear();
    for (const [name, node] of this.#nodes) {
      if (nodes.includes(node)) continue;
      this.#nodes.delete(name);
      node.retire();
    }
  }

  /** `#write`, shared by the calls that find the same node out of step. */
  #record(node: MemcachedNode, membership: Membership, overrule = false): Promise<boolean> {
    const recording =
      this.#recording.get(node) ??
      this.#write(node, membership, overrule).finally(() => this.#recording.delete(node));
    this.#recording.set(node, recording);
    return recording;
  }

  /** Writes `membership` into the node's history. False if the node knows of a later or another one. */
  async #write(node: MemcachedNode, membership: Membership, overrule: boolean): Promise<boolean> {
    for (let races = 0; races < MAX_RACES; races++) {
      const [generation, { history, cas }] = await Promise.all([
        node.generationItem(),
        node.history(),
      ]);
      this.steps++;
      if (history && isSame(history, membership)) break;
      const isEarlier = history && history.version < membership.version;
      if (history && !isEarlier && !overrule) return false;
      // Nobody can say where the keys here have been. By CAS, so that only one process clears them.
      if (!isEarlier && generation) await node.endGeneration(generation.cas);
      const next = isEarlier ? advance(history, membership, node.seed) : startHistory(membership);
      if (await node.setHistory(next, cas)) break;
    }
    this.#contradicting.delete(node);
    return true;
  }
}
