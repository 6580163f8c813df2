import type { Socket } from 'node:net';
import { reasonOf, TierError } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import type { Address } from './addresses.js';
import type { Memjs, MemjsServer, Reply } from './client.js';

export interface Request {
  readonly opcode: number;
  readonly key: string;
  readonly extras?: Buffer;
  readonly value?: string;
  /** The request applies only if the item still has this CAS number. */
  readonly cas?: Buffer | undefined;
}

const MAX_PENDING = 100_000;
const CAS_OFFSET = 16;
/** memjs's own timeouts, in seconds, would count a stall of our event loop as the server's. */
const NEVER = 2_000_000;

/**
 * One socket's life, with requests pipelined in call order. After any fault it is `dead` for good:
 * memjs would reconnect, but with the old socket's handlers and half a reply still in its buffer.
 */
export class Connection {
  dead = false;
  readonly #memjs: Memjs;
  readonly #name: string;
  readonly #timeout: number;
  readonly #server: MemjsServer;
  #socket: Socket | undefined;
  #nextId = 1;
  #pending = 0;
  #heard = false;
  #cancelWatch: (() => void) | undefined;

  constructor(memjs: Memjs, { name, host, port, username, password }: Address, timeout: number) {
    this.#memjs = memjs;
    this.#name = name;
    this.#timeout = timeout;
    const options = { timeout: NEVER, conntimeout: NEVER, keepAlive: true };
    this.#server = new memjs.Server(host, port, undefined, undefined, options);
    // Its constructor would fall back on credentials from the environment.
    Object.assign(this.#server, { username, password });
  }

  send({ opcode, key, extras, value, cas }: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.#pending >= MAX_PENDING) {
        const message = `${MAX_PENDING} requests already wait for memcached at ${this.#name}.`;
        throw new TierError('TIER_OVERFLOW', message);
      }
      const id = this.#nextId;
      this.#nextId = (id % 0x7fffffff) + 1;
      const bytes = this.#memjs.Utils.makeRequestBuffer(opcode, key, extras ?? '', value ?? '', id);
      cas?.copy(bytes, CAS_OFFSET);
      this.#server.onResponse(id, (reply) => {
        this.#heard = true;
        if (--this.#pending === 0) this.#rest();
        resolve(reply);
      });
      this.#server.onError(id, (cause) => {
        this.#end();
        reject(this.#explain(cause));
      });
      this.#write(bytes);
      if (this.#pending++ === 0) {
        this.#socket?.ref();
        this.#watch();
      }
    });
  }

  /** Rejects every pending request with `error`, and frees the socket. */
  fail(error: Error): void {
    this.#end();
    this.#server.error(error);
  }

  #write(bytes: Buffer): void {
    const socket = this.#socket;
    // One tick's requests leave in one packet.
    if (socket && !socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    this.#server.write(bytes);
    // memjs leaves requests waiting when the server closes the connection.
    this.#socket ??= this.#server._socket
      ?.setNoDelay(true)
      .once('end', () => this.fail(new Error('the server closed the connection')));
  }

  #watch(): void {
    if (this.#timeout === Infinity) return;
    this.#heard = false;
    this.#cancelWatch = startDeadline(this.#timeout, () => {
      if (this.#heard) return this.#watch();
      const message = `memcached at ${this.#name} was silent for ${this.#timeout} ms.`;
      this.fail(new TierError('TIER_TIMEOUT', message));
    });
  }

  /** An idle connection keeps no process alive. */
  #rest(): void {
    this.#cancelWatch?.();
    this.#socket?.unref();
  }

  #end(): void {
    this.dead = true;
    this.#cancelWatch?.();
    this.#socket?.destroy();
  }

  #explain(cause: unknown): TierError {
    if (cause instanceof TierError) return cause;
    const reason = reasonOf(cause);
    if (reason.includes('authentication failed')) {
      const message = `memcached at ${this.#name} refused the login. Check username and password.`;
      return new TierError('TIER_FORBIDDEN', message);
    }
    const message = `memcached at ${this.#name} cannot be reached: ${reason}.`;
    return new TierError('TIER_UNAVAILABLE', message, { cause });
  }
}
