import type { Socket } from 'node:net';
import { nextTick } from '../../support/timers.js';

/** So many characters fit one TLS record of 16,384 bytes, even at three bytes each. */
const ONE_RECORD = 5461;

/**
 * Writes one tick's requests to a socket together.
 *
 * Over TLS, memcached reads a request that spans two records only up to its end, and overlooks the
 * rest of that record until another arrives. So the last request of a long burst goes by itself.
 */
export class Sender {
  readonly #socket: Socket;
  readonly #longestBurst: number;
  #queue: (Buffer | string)[] = [];
  #isBusy = false;

  constructor(socket: Socket) {
    this.#socket = socket;
    this.#longestBurst = 'encrypted' in socket ? ONE_RECORD : Infinity;
  }

  send(request: Buffer | string): void {
    this.#queue.push(request);
    if (this.#isBusy) return;
    this.#isBusy = true;
    nextTick(this.#flush);
  }

  /** Runs again only when its write has ended, since Node.js would merge two that wait. */
  readonly #flush = (): void => {
    const socket = this.#socket;
    const burst = this.#queue;
    this.#isBusy = burst.length > 0;
    if (!this.#isBusy) return;
    const length = burst.reduce((sum, request) => sum + request.length, 0);
    this.#queue = burst.length > 1 && length > this.#longestBurst ? burst.splice(-1) : [];
    if (socket.destroyed) return;
    const last = burst.pop() as Buffer | string;
    socket.cork();
    for (const request of burst) socket.write(request);
    socket.write(last, this.#flush);
    socket.uncork();
  };
}
