import type { Socket } from 'node:net';
import { pause } from '../async.js';
import type { Sender, Wire } from './wire.js';

// Taken at import, before a test can install fake timers.
const now = performance.now.bind(performance);

export type Fault = { kind: 'cut' | 'freeze' | 'blackhole' } | { kind: 'slow'; ms: number };

type Chunk = Buffer | 'close';

/** Above this many bytes that wait for a limited wire, the source is no longer read. */
const HIGH_WATER_BYTES = 65_536;

/**
 * One direction of a connection. Bytes wait for the wire, travel for the latency, and are then
 * written. They and the final close keep their order under any fault.
 */
export class Direction implements Sender {
  readonly #unsent: Chunk[] = [];
  readonly #travelling: { chunk: Chunk; arrivesAt: number }[] = [];
  readonly #from: Socket;
  readonly #to: Socket;
  readonly #wire: Wire;
  #unsentBytes = 0;
  #latency = 0;
  #fault: Fault | undefined;
  #isDelivering = false;

  constructor(from: Socket, to: Socket, wire: Wire) {
    this.#from = from;
    this.#to = to;
    this.#wire = wire;
    to.on('drain', () => wire.request(this)).on('close', () => wire.request(this));
  }

  apply(fault: Fault | undefined, latency: number): void {
    if (this.#fault?.kind === 'blackhole') return;
    this.#fault = fault;
    this.#latency = latency + (fault?.kind === 'slow' ? fault.ms : 0);
    this.#wire.request(this);
    void this.#deliver();
  }

  send(chunk: Chunk): void {
    if (this.#fault?.kind === 'blackhole') return;
    this.#unsent.push(chunk);
    if (chunk !== 'close') this.#unsentBytes += chunk.length;
    if (this.#wire.isLimited && this.#unsentBytes > HIGH_WATER_BYTES) this.#from.pause();
    this.#wire.request(this);
  }

  transmit(bytes: number): number {
    const next = this.#unsent[0];
    if (next === undefined) return 0;
    if (this.#wire.isLimited && (!this.#isOpen || this.#to.writableNeedDrain)) return 0;

    let chunk = next;
    if (next !== 'close' && next.length > bytes) {
      chunk = next.subarray(0, bytes);
      this.#unsent[0] = next.subarray(bytes);
    } else {
      this.#unsent.shift();
    }
    const sent = chunk === 'close' ? 0 : chunk.length;
    this.#unsentBytes -= sent;
    if (this.#unsentBytes <= HIGH_WATER_BYTES) this.#from.resume();
    this.#travelling.push({ chunk, arrivesAt: now() + this.#latency });
    void this.#deliver();
    return sent;
  }

  get #isOpen(): boolean {
    return this.#fault === undefined || this.#fault.kind === 'slow';
  }

  async #deliver(): Promise<void> {
    if (this.#isDelivering) return;
    this.#isDelivering = true;
    for (let next = this.#travelling[0]; next; next = this.#travelling[0]) {
      while (next.arrivesAt > now()) await pause(Math.ceil(next.arrivesAt - now()));
      if (!this.#isOpen) break;
      this.#travelling.shift();
      if (next.chunk === 'close') this.#to.end();
      else if (this.#to.writable) this.#to.write(next.chunk);
    }
    this.#isDelivering = false;
  }
}
