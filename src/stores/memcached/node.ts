import { randomBytes } from 'node:crypto';
import { show, TierError, ValueError } from '../../support/errors.js';
import type { Address } from './addresses.js';
import type { Memjs, Reply } from './client.js';
import { MemcachedConnection, type Request } from './connection.js';
import { generationKey } from './placement.js';

const OPCODE = { get: 0x00, set: 0x01, add: 0x02, delete: 0x04 };
const STATUS = { ok: 0x00, notFound: 0x01, exists: 0x02, tooLarge: 0x03, notStored: 0x05 };
const LOST_RACE = [STATUS.notFound, STATUS.exists, STATUS.notStored];

/** memcached reads a longer TTL as a timestamp, and has none past 2038. Both are in seconds. */
const MAX_RELATIVE_TTL = 30 * 86_400;
const LAST_TIMESTAMP = 2 ** 31 - 1;

export interface Item {
  readonly text: string;
  readonly cas: Buffer;
}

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

  constructor(memjs: Memjs, address: Address, namespace: string, timeout: number) {
    this.name = address.name;
    this.#generationKey = generationKey(namespace);
    this.#connect = () => new MemcachedConnection(memjs, address, timeout);
  }

  get bytesRead(): number {
    return this.#bytesOfPastConnections + (this.#connection?.bytesRead ?? 0);
  }

  async get(key: string): Promise<Item | undefined> {
    const reply = await this.#send({ opcode: OPCODE.get, key });
    return reply && { text: reply.val.toString(), cas: reply.header.cas };
  }

  /** Returns the item's new CAS number, or undefined if it was not as `expected`. */
  async set(
    key: string,
    value: string,
    until: number,
    expected?: Buffer | 'absent',
  ): Promise<Buffer | undefined> {
    const extras = Buffer.alloc(8);
    extras.writeUInt32BE(expiryOf(until), 4);
    const request =
      expected === 'absent' ? { opcode: OPCODE.add } : { opcode: OPCODE.set, cas: expected };
    return (await this.#send({ ...request, key, value, extras }))?.header.cas;
  }

  /** Whether there was an item, with the CAS number `cas` if that is given. */
  async delete(key: string, cas?: Buffer): Promise<boolean> {
    return (await this.#send({ opcode: OPCODE.delete, key, cas })) !== undefined;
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
    this.#connection?.fail(new TierError('TIER_CLOSED', 'The memcached store was closed.'));
  }

  /** Undefined if the item was absent, or not as expected. */
  async #send(request: Request): Promise<Reply | undefined> {
    if (!this.#connection || this.#connection.dead) {
      this.#bytesOfPastConnections = this.bytesRead;
      this.#connection = this.#connect();
    }
    const reply = await this.#connection.send(request);
    const { status } = reply.header;
    if (status === STATUS.ok) return reply;
    if (LOST_RACE.includes(status)) return undefined;
    if (status === STATUS.tooLarge) {
      throw new ValueError(
        'VALUE_TOO_LARGE',
        `The item ${show(request.key)} is too large for memcached at ${this.name}. ` +
          "Raise the server's -I option, or lower maxEntryBytes to match it.",
      );
    }
    const reason = show(reply.val.toString());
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
