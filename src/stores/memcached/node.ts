import { randomBytes } from 'node:crypto';
import { show, TierError, ValueError } from '../../support/errors.js';
import type { Address } from './addresses.js';
import { MemcachedConnection } from './connection.js';
import { closed, type Transport } from './dial.js';
import { type History, isSame, type Membership, parseHistory } from './history.js';
import { generationKey, historyKey, probeKey, seedOf } from './placement.js';
import type { Item, Reply, Request } from './protocol.js';

/** memcached reads a longer TTL as a timestamp, and has none past 2038. Both are in seconds. */
const MAX_RELATIVE_TTL = 30 * 86_400;
const LAST_TIMESTAMP = 2 ** 31 - 1;

/** A node of a cluster has not heard of the `membership` that a call used, or knows of another. */
export class OutOfStep extends TierError {
  readonly #node: MemcachedNode;
  readonly #membership: Membership | undefined;

  constructor(node: MemcachedNode, membership?: Membership) {
    super(
      'TIER_UNAVAILABLE',
      `memcached at ${node.name} and the configuration endpoint disagree on the list of nodes.`,
    );
    this.#node = node;
    this.#membership = membership;
  }

  // Getters, so that a logger does not print them.
  get node(): MemcachedNode {
    return this.#node;
  }

  get membership(): Membership | undefined {
    return this.#membership;
  }
}

/** One server, with the namespace's generation and history on it. */
export class MemcachedNode {
  readonly name: string;
  readonly seed: number;
  /** The generation last seen. Another process may have ended it since. */
  lastGeneration: string | undefined;
  /** How often this process has cleared the node. */
  clears = 0;
  readonly #generationKey: string;
  readonly #historyKey: string;
  readonly #connect: () => MemcachedConnection;
  #connection: MemcachedConnection | undefined;
  #bytesOfPastConnections = 0;
  /** The history seldom changes, so it is not parsed at each read. */
  #parsed: { text?: string | undefined; history?: History | undefined } = {};
  #retired = false;

  constructor(address: Address, namespace: string, transport: Transport) {
    this.name = address.name;
    this.seed = seedOf(address);
    this.#generationKey = generationKey(namespace);
    this.#historyKey = historyKey(namespace);
    this.#connect = () =>
      new MemcachedConnection(address, transport, probeKey(namespace), this.#connection?.advised);
  }

  get bytesRead(): number {
    return this.#bytesOfPastConnections + (this.#connection?.bytesRead ?? 0);
  }

  get(key: string): Promise<Item | undefined> {
    return this.#send({ type: 'get', key });
  }

  /** `expected` is a CAS number or 'absent'. Returns the new one, or undefined if that was not so. */
  async set(
    key: string,
    text: string,
    until: number,
    expected?: string,
    flags = 0,
  ): Promise<string | undefined> {
    const content = { text, bytes: Buffer.byteLength(text), flags, expiry: expiryOf(until) };
    const request: Request =
      expected === 'absent'
        ? { type: 'add', key, content }
        : { type: 'set', key, cas: expected, content };
    return (await this.#send(request))?.cas;
  }

  /** Whether there was an item, with the CAS number `cas` if that is given. */
  async delete(key: string, cas?: string): Promise<boolean> {
    return (await this.#send({ type: 'delete', key, cas })) !== undefined;
  }

  /** Undefined after a clear, an eviction or a restart, when no entry here is valid. */
  async generation(): Promise<string | undefined> {
    this.lastGeneration = (await this.generationItem())?.text;
    return this.lastGeneration;
  }

  generationItem(): Promise<Item | undefined> {
    return this.get(this.#generationKey);
  }

  /** Starts a generation, or joins the one that another process has just started. */
  async startGeneration(): Promise<string> {
    const fresh = randomBytes(8).toString('hex');
    const started = await this.set(this.#generationKey, fresh, Infinity, 'absent');
    if (started) this.lastGeneration = fresh;
    // If that one has been cleared as well, writes under `fresh` are lost as if to that clear.
    return started ? fresh : ((await this.generation()) ?? fresh);
  }

  async endGeneration(cas?: string): Promise<void> {
    await this.delete(this.#generationKey, cas);
  }

  clear(): Promise<void> {
    this.clears++;
    return this.endGeneration();
  }

  async history(): Promise<{ history: History | undefined; cas: string | undefined }> {
    const item = await this.get(this.#historyKey);
    const text = item?.text;
    if (text !== this.#parsed.text) this.#parsed = { text, history: parseHistory(text) };
    return { history: this.#parsed.history, cas: item?.cas };
  }

  /** False if it has changed since `cas` was read. */
  async setHistory(history: History, cas = 'absent'): Promise<boolean> {
    return (await this.set(this.#historyKey, JSON.stringify(history), Infinity, cas)) !== undefined;
  }

  /** The history, if it ends in `membership`. Then so it did for every request sent before. */
  async confirm(membership: Membership): Promise<History> {
    const { history } = await this.history();
    if (history && isSame(history, membership)) return history;
    throw new OutOfStep(this, membership);
  }

  /** The node has left its cluster. Calls that are under way go on at the others. */
  retire(): void {
    this.#retired = true;
    this.#connection?.fail(new OutOfStep(this));
  }

  close(): void {
    this.#connection?.fail(closed());
  }

  /** Undefined if the item was absent, or not as expected. */
  async #send(request: Request): Promise<Reply | undefined> {
    if (!this.#connection || this.#connection.dead) {
      if (this.#retired) throw new OutOfStep(this);
      this.#bytesOfPastConnections = this.bytesRead;
      this.#connection = this.#connect();
    }
    const reply = await this.#connection.send(request);
    const { status } = reply;
    if (status === 'ok') return reply;
    if (status === 'unmet') return undefined;
    if (status === 'tooLarge') {
      throw new ValueError(
        'VALUE_TOO_LARGE',
        `The item ${show(request.key)} is too large for memcached at ${this.name}. ` +
          "Raise the server's -I option, or lower maxEntryBytes to match it.",
      );
    }
    const reason = show(reply.text);
    throw new TierError('TIER_FAILED', `memcached at ${this.name} answered ${reason}.`);
  }
}

/** Never early, though the server's clock ticks in whole seconds. Readers check the exact time. */
function expiryOf(until: number): number {
  const seconds = Math.max(0, Math.ceil((until - Date.now()) / 1000)) + 1;
  if (seconds <= MAX_RELATIVE_TTL) return seconds;
  const timestamp = Math.ceil(until / 1000) + 1;
  return timestamp <= LAST_TIMESTAMP ? timestamp : 0;
}
