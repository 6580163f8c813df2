import { randomBytes } from 'node:crypto';
import { show, TierError, ValueError } from '../../support/errors.js';
import type { Address } from './addresses.js';
import { MemcachedConnection } from './connection.js';
import { closed, type Transport } from './dial.js';
import { generationKey, probeKey } from './placement.js';
import type { Item, Reply, Request } from './protocol.js';

/** memcached reads a longer TTL as a timestamp, and has none past 2038. Both are in seconds. */
const MAX_RELATIVE_TTL = 30 * 86_400;
const LAST_TIMESTAMP = 2 ** 31 - 1;

/** One server, and the namespace's generation on it. */
export class MemcachedNode {
  readonly name: string;
  /** The generation last seen. Another process may have ended it since. */
  lastGeneration: string | undefined;
  /** How often this process has cleared the node. */
  clears = 0;
  readonly #generationKey: string;
  readonly #connect: () => MemcachedConnection;
  #connection: MemcachedConnection | undefined;
  #bytesOfPastConnections = 0;

  constructor(address: Address, namespace: string, transport: Transport) {
    this.name = address.name;
    this.#generationKey = generationKey(namespace);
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
    this.lastGeneration = (await this.get(this.#generationKey))?.text;
    return this.lastGeneration;
  }

  /** Starts a generation, or joins the one that another process has just started. */
  async startGeneration(): Promise<string> {
    const fresh = randomBytes(8).toString('hex');
    const started = await this.set(this.#generationKey, fresh, Infinity, 'absent');
    if (started) this.lastGeneration = fresh;
    // If that one has been cleared as well, writes under `fresh` are lost as if to that clear.
    return started ? fresh : ((await this.generation()) ?? fresh);
  }

  async clear(): Promise<void> {
    this.clears++;
    await this.delete(this.#generationKey);
  }

  close(): void {
    this.#connection?.fail(closed());
  }

  /** Undefined if the item was absent, or not as expected. */
  async #send(request: Request): Promise<Reply | undefined> {
    if (!this.#connection || this.#connection.dead) {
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
