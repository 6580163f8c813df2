import { createConnection, type Socket } from 'node:net';
import { reasonOf, TierError } from '../../support/errors.js';
import { inBackground, startDeadline } from '../../support/timers.js';
import type { Address } from './addresses.js';
import type { Memjs, Reply } from './client.js';

export interface Request {
  readonly opcode: number;
  readonly key: string;
  readonly extras?: Buffer;
  readonly value?: string;
  /** The request applies only if the item still has this CAS number. */
  readonly cas?: Buffer | undefined;
}

interface Waiting {
  resolve(reply: Reply): void;
  reject(error: Error): void;
  /** The size of the request. */
  readonly bytes: number;
}

const MAX_PENDING = 100_000;
const HEADER_BYTES = 24;
const BODY_LENGTH_OFFSET = 8;
const CAS_OFFSET = 16;
const REPLY_MAGIC = 0x81;
const NO_OP = 0x0a;
const LOG_IN = 0x21;
const NOT_LOGGED_IN = 0x20;
/** The id of the first request. It ends in a line break, so a text-only server answers at once. */
const GREETING_ID = 0x7fff0d0a;
/** Nothing comes back while a request is uploaded. It is given 1 ms for this many bytes. */
const BYTES_PER_MS = 1000;

/** One socket's life, with requests pipelined in call order. After any fault it is `dead` for good. */
export class MemcachedConnection {
  dead = false;
  readonly #memjs: Memjs;
  readonly #name: string;
  readonly #timeout: number;
  readonly #socket: Socket;
  readonly #waiting = new Map<number, Waiting>();
  /** Requests that wait for the login to be accepted. */
  #held: Buffer[] | undefined;
  /** What has arrived of the next reply, and how much of it is needed to go on. */
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = 1;
  #nextId = 1;
  #cancelWatch: (() => void) | undefined;

  constructor(memjs: Memjs, { name, host, port, username, password }: Address, timeout: number) {
    this.#memjs = memjs;
    this.#name = name;
    this.#timeout = timeout;
    this.#socket = inBackground(() => createConnection({ host, port, noDelay: true }))
      .setKeepAlive(true, 30_000)
      .on('data', (chunk) => this.#receive(chunk))
      .on('error', (error) => this.#lose(error))
      .on('close', () => this.#lose(new Error('the server closed the connection')));
    const { makeRequestBuffer } = memjs.Utils;
    this.#write(
      username
        ? makeRequestBuffer(LOG_IN, 'PLAIN', '', `\0${username}\0${password}`, GREETING_ID)
        : makeRequestBuffer(NO_OP, '', '', '', GREETING_ID),
    );
    if (username) this.#held = [];
  }

  get bytesRead(): number {
    return this.#socket.bytesRead;
  }

  send({ opcode, key, extras, value, cas }: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.size >= MAX_PENDING) {
        const message = `${MAX_PENDING} requests already wait for memcached at ${this.#name}.`;
        throw new TierError('TIER_OVERFLOW', message);
      }
      const id = this.#nextId;
      this.#nextId = (id % (GREETING_ID - 1)) + 1;
      const bytes = this.#memjs.Utils.makeRequestBuffer(opcode, key, extras ?? '', value ?? '', id);
      cas?.copy(bytes, CAS_OFFSET);
      this.#waiting.set(id, { resolve, reject, bytes: bytes.length });
      if (this.#held) this.#held.push(bytes);
      else this.#write(bytes);
      if (this.#waiting.size > 1) return;
      this.#socket.ref();
      this.#watch();
    });
  }

  /** Rejects every pending request with `error`, and frees the socket. */
  fail(error: Error): void {
    this.dead = true;
    this.#cancelWatch?.();
    this.#socket.destroy();
    for (const { reject } of this.#waiting.values()) reject(error);
    this.#waiting.clear();
  }

  #write(bytes: Buffer): void {
    const socket = this.#socket;
    // One tick's requests leave in one packet.
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    socket.write(bytes);
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    if (this.#buffered < this.#needed) return;
    let rest = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    while (!this.dead) {
      if (rest.length > 0 && rest[0] !== REPLY_MAGIC) this.fail(this.#notBinary());
      const hasHeader = rest.length >= HEADER_BYTES;
      this.#needed = hasHeader ? HEADER_BYTES + rest.readUInt32BE(BODY_LENGTH_OFFSET) : 1;
      if (this.dead || !hasHeader || rest.length < this.#needed) break;
      this.#answer(this.#memjs.Utils.parseMessage(rest.subarray(0, this.#needed)));
      rest = rest.subarray(this.#needed);
    }
    this.#chunks = rest.length > 0 ? [rest] : [];
    this.#buffered = rest.length;
  }

  #answer(reply: Reply): void {
    const { status, opaque: id } = reply.header;
    if (status === NOT_LOGGED_IN || (this.#held && status !== 0)) {
      const message = `memcached at ${this.#name} refused the login. Check username and password.`;
      this.fail(new TierError('TIER_FORBIDDEN', message));
    } else if (id === GREETING_ID) {
      for (const bytes of this.#held ?? []) this.#write(bytes);
      this.#held = undefined;
    } else {
      this.#waiting.get(id)?.resolve(reply);
      this.#waiting.delete(id);
      if (this.#waiting.size > 0) return;
      this.#cancelWatch?.();
      // An idle connection keeps no process alive.
      this.#socket.unref();
    }
  }

  #watch(): void {
    if (this.#timeout === Infinity) return;
    const before = this.bytesRead;
    const [oldest] = this.#waiting.values();
    const limit = this.#timeout + Math.floor((oldest?.bytes ?? 0) / BYTES_PER_MS);
    this.#cancelWatch = startDeadline(limit, () => {
      if (this.bytesRead !== before) return this.#watch();
      const message = `memcached at ${this.#name} was silent for ${limit} ms.`;
      this.fail(new TierError('TIER_TIMEOUT', message));
    });
  }

  #lose(cause: Error): void {
    if (this.dead) return;
    // Some proxies hang up on a request that they cannot parse.
    const isHangUp = !('code' in cause) && this.bytesRead === 0;
    const hint = isHangUp
      ? ' It may not speak the binary protocol, which memcachedStore needs.'
      : '';
    const message = `memcached at ${this.#name} cannot be reached: ${reasonOf(cause)}.${hint}`;
    this.fail(new TierError('TIER_UNAVAILABLE', message, { cause }));
  }

  #notBinary(): TierError {
    return new TierError(
      'TIER_UNSUPPORTED',
      `The server at ${this.#name} does not speak memcached's binary protocol, which ` +
        'memcachedStore needs. If it speaks only the text protocol, start it without -B ascii, ' +
        'or connect past the proxy.',
    );
  }
}
