import { startDeadline, unref } from '../../../support/timers.js';

const TICK = 250;
/** A tick that comes this late shows that the process was frozen. */
const FREEZE = 2000;
/** Nothing comes back while a command is uploaded. It is given 1 ms for this many bytes. */
const BYTES_PER_MS = 1000;
const LARGE_COMMAND = 16_384;

/** The connection that a watchdog watches. */
export interface Watched {
  /** How long it may be silent, in ms. */
  limit(): number;
  /** The same after a freeze of this process. */
  readonly limitAfterFreeze: number;
  bytesRead(): number;
  /** Sends any command that is quick to answer. */
  ping(): void;
  onSilence(ms: number): void;
  onDeadAfterFreeze(): void;
}

/**
 * Notices a connection that owes a reply and on which no bytes arrive, with one timer for all
 * commands. It counts ticks rather than time, so a stall of our own event loop is not a silence.
 */
export class Watchdog {
  readonly #watched: Watched;
  readonly #timer: NodeJS.Timeout;
  /** The sizes of large commands, by their place in the order of sending. Replies keep that order. */
  readonly #uploads = new Map<number, number>();
  /** When the command that is next to be answered became so, if it is large. */
  #uploadStartedAt = 0;
  #uploadProgress = 0;
  #sent = 0;
  #answered = 0;
  /** The progress at the last tick, if a reply was owed then. */
  #lastProgress: number | undefined;
  #silence = 0;
  #tickedAt = Date.now();
  #cancelCheck: (() => void) | undefined;

  constructor(watched: Watched) {
    this.#watched = watched;
    this.#timer = unref(setInterval(() => this.#tick(), TICK));
  }

  get pending(): number {
    return this.#sent - this.#answered;
  }

  /** Grows whenever something arrives, and while a large command may still be on its way. */
  get progress(): number {
    const isUploading =
      this.#uploads.size > 0 && performance.now() - this.#uploadStartedAt < this.#uploadTime();
    if (isUploading) this.#uploadProgress++;
    return this.#arrived + this.#uploadProgress;
  }

  /** Replies count too, for a runtime that hides the socket. */
  get #arrived(): number {
    return this.#watched.bytesRead() + this.#answered;
  }

  sent(bytes: number): void {
    if (bytes >= LARGE_COMMAND) {
      this.#uploads.set(this.#sent, bytes);
      if (this.pending === 0) this.#uploadStartedAt = performance.now();
    }
    this.#sent++;
  }

  answered(): void {
    if (this.#uploads.size > 0) {
      this.#uploads.delete(this.#answered);
      this.#uploadStartedAt = performance.now();
    }
    this.#answered++;
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#cancelCheck?.();
  }

  #uploadTime(): number {
    return (this.#uploads.get(this.#answered) ?? 0) / BYTES_PER_MS;
  }

  #tick(): void {
    const now = Date.now();
    if (now - this.#tickedAt > FREEZE) this.#checkAfterFreeze();
    this.#tickedAt = now;

    const progress = this.pending > 0 ? this.#arrived : undefined;
    const isSilent = progress !== undefined && progress === this.#lastProgress;
    this.#silence = isSilent ? this.#silence + TICK : 0;
    this.#lastProgress = progress;
    if (this.#silence >= this.#watched.limit() + this.#uploadTime()) {
      this.#watched.onSilence(this.#silence);
    }
  }

  /**
   * A serverless host freezes the process between calls, and may drop its connections without a
   * word. One that still works is kept, at no cost to the call. A dead one is given up soon enough
   * for the call to be sent again.
   */
  #checkAfterFreeze(): void {
    if (this.#cancelCheck) return;
    if (this.pending === 0) this.#watched.ping();
    const before = this.#arrived;
    this.#cancelCheck = startDeadline(this.#watched.limitAfterFreeze + this.#uploadTime(), () => {
      this.#cancelCheck = undefined;
      if (this.#arrived === before) this.#watched.onDeadAfterFreeze();
    });
  }
}
