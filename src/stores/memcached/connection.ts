import type { Socket } from 'node:net';
import { show, TierError } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import type { Address } from './addresses.js';
import { binary } from './binary.js';
import { dial, silent, type Transport } from './dial.js';
import { meta } from './meta.js';
import { GREETING_ID, type Protocol, type Reply, type Request } from './protocol.js';
import { Sender } from './sender.js';

interface Waiting {
  readonly request: Request;
  resolve(reply: Reply): void;
  reject(error: Error): void;
}

const MAX_PENDING = 100_000;
/** Nothing comes back while a request is uploaded. It is given 1 ms for this many bytes. */
const BYTES_PER_MS = 1000;

/**
 * Requests to one server, pipelined in call order. After any fault it is `dead` for good.
 *
 * It opens with a greeting, and if that is turned down it dials once more in the other protocol. A
 * server that misreads a write could take its value for a command, so writes wait for the answer.
 */
export class MemcachedConnection {
  dead = false;
  bytesRead = 0;
  /** The protocol that the next connection to this server should try first. */
  advised = meta;
  readonly #address: Address;
  readonly #transport: Transport;
  readonly #probeKey: string;
  readonly #waiting = new Map<number, Waiting>();
  #protocol: Protocol;
  #fallback: Protocol | undefined;
  /** What the server said to a greeting that it turned down. */
  #objection = '';
  #socket!: Socket;
  #sender!: Sender;
  #isOpen = false;
  /** Requests that wait for the greeting to be accepted. Undefined once it has been. */
  #held: [number, Request][] | undefined;
  /** What has arrived of the next reply, and how much of it is needed to go on. */
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = 1;
  #nextId = 1;
  /** The request whose reply comes next, where replies do not say. */
  #dueId = GREETING_ID;
  #cancelWatch: (() => void) | undefined;

  constructor(address: Address, transport: Transport, probeKey: string, first = meta) {
    this.#address = address;
    this.#transport = transport;
    this.#probeKey = probeKey;
    this.#protocol = address.username ? binary : first;
    if (!address.username) this.#fallback = first === meta ? binary : meta;
    this.#dial();
  }

  send(request: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.size >= MAX_PENDING) {
        const message = `${MAX_PENDING} requests already wait for memcached at ${this.#address.name}.`;
        throw new TierError('TIER_OVERFLOW', message);
      }
      const id = this.#nextId;
      this.#nextId = following(id);
      this.#waiting.set(id, { request, resolve, reject });
      this.#dispatch(id, request);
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
    this.#held = undefined;
    this.#chunks = [];
  }

  #dial(): void {
    this.#isOpen = false;
    this.#held = [];
    this.#chunks = [];
    this.#buffered = 0;
    this.#needed = 1;
    const socket = dial(this.#address, this.#transport, {
      open: () => {
        this.#isOpen = true;
      },
      data: (chunk) => this.#receive(chunk),
      lost: (error) => {
        if (this.dead || socket !== this.#socket) return;
        // A server hangs up on a protocol that it does not speak.
        if (this.#isOpen && this.#held) this.#fallBack(error);
        else this.fail(error);
      },
    });
    this.#socket = socket;
    this.#sender = new Sender(socket);
    this.#sender.send(this.#protocol.greeting(this.#address, this.#probeKey));
    for (const [id, { request }] of this.#waiting) this.#dispatch(id, request);
  }

  #fallBack(error: Error): void {
    if (this.#fallback === undefined) {
      this.fail(this.#objection ? this.#unsupported() : error);
      return;
    }
    this.#protocol = this.#fallback;
    this.#fallback = undefined;
    this.#socket.destroy();
    this.#dial();
  }

  #dispatch(id: number, request: Request): void {
    const held = this.#held;
    // A read can do no harm, so it does not pay for the greeting's round trip.
    if (held && (held.length > 0 || request.type !== 'get' || this.#address.username)) {
      held.push([id, request]);
    } else this.#sender.send(this.#protocol.encode(request, id));
  }

  #receive(chunk: Buffer): void {
    this.bytesRead += chunk.length;
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    if (this.#buffered < this.#needed) return;
    const socket = this.#socket;
    const bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    let at = 0;
    this.#needed = 1;
    while (at < bytes.length) {
      const reply = this.#protocol.decode(bytes, at);
      if (typeof reply === 'number') {
        this.#needed = reply;
        break;
      }
      at += reply.size;
      if (this.#held) this.#greeted(reply, this.#held);
      if (!socket.destroyed) this.#answer(reply);
      if (socket.destroyed) return;
    }
    this.#chunks = at < bytes.length ? [bytes.subarray(at)] : [];
    this.#buffered = bytes.length - at;
  }

  #greeted(reply: Reply, held: readonly [number, Request][]): void {
    if (!this.#protocol.accepts(reply)) {
      this.#objection ||= reply.text;
      this.#fallBack(this.#unsupported());
    } else if (this.#address.username && reply.status !== 'ok') {
      this.fail(this.#forbidden());
    } else {
      this.advised = this.#protocol;
      this.#held = undefined;
      for (const [id, request] of held) this.#dispatch(id, request);
    }
  }

  #answer(reply: Reply): void {
    const id = reply.id ?? this.#dueId;
    this.#dueId = following(this.#dueId);
    const waiting = this.#waiting.get(id);
    if (reply.status === 'forbidden') {
      this.fail(this.#forbidden());
    } else if (reply.status === 'garbled' || (!waiting && id !== GREETING_ID)) {
      // Its text is not shown, since it may be a part of a value.
      const message = `memcached at ${this.#address.name} sent a reply that fits no request.`;
      this.fail(new TierError('TIER_FAILED', message));
    } else if (waiting) {
      waiting.resolve(reply);
      this.#waiting.delete(id);
      if (this.#waiting.size > 0) return;
      this.#cancelWatch?.();
      // An idle connection keeps no process alive.
      this.#socket.unref();
    }
  }

  #watch(): void {
    const { timeout } = this.#transport;
    if (timeout === Infinity) return;
    const before = this.bytesRead;
    const [oldest] = this.#waiting.values();
    const limit = timeout + Math.floor((oldest?.request.content?.bytes ?? 0) / BYTES_PER_MS);
    this.#cancelWatch = startDeadline(limit, () => {
      if (this.bytesRead !== before) return this.#watch();
      // A binary server may take the text for the start of a long request.
      if (this.#isOpen && this.#held && this.#protocol === meta) this.advised = binary;
      this.fail(silent(this.#address, this.#socket, limit));
    });
  }

  #forbidden(): TierError {
    const message = `memcached at ${this.#address.name} refused the login. Check username and password.`;
    return new TierError('TIER_FORBIDDEN', message);
  }

  #unsupported(): TierError {
    const { name, username } = this.#address;
    const answer = this.#objection && ` It answered ${show(this.#objection)}.`;
    return new TierError(
      'TIER_UNSUPPORTED',
      username
        ? `The server at ${name} does not speak memcached's binary protocol, which a login needs. ` +
            'If it speaks only the text protocol, leave out username and password.'
        : `The server at ${name} speaks neither memcached's meta commands nor its binary protocol.` +
            `${answer} Use memcached 1.6.13 or later, or connect past the proxy.`,
    );
  }
}

function following(id: number): number {
  return id + 1 < GREETING_ID ? id + 1 : 1;
}
