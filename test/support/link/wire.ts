import { pause } from '../async.js';

// Taken at import, before a test can install fake timers.
const now = performance.now.bind(performance);

/** What a wire carries bytes for. */
export interface Sender {
  /** Sends at most `bytes`, and says how many went. 0 means that it has nothing to send for now. */
  transmit(bytes: number): number;
}

const MAX_PIECE_BYTES = 16_384;
/** A timer that fires late is made up for, but by no more than this, so delivery stays steady. */
const MAX_CREDIT_MS = 20;

/** The bandwidth of one direction of a link. Its senders get a piece each in rotation. */
export class Wire {
  bytesPerSecond = Infinity;
  readonly #senders = new Set<Sender>();
  /** The bytes that may be sent now. */
  #credit = 0;
  #refilledAt = 0;
  #isRunning = false;

  get isLimited(): boolean {
    return this.bytesPerSecond !== Infinity;
  }

  /** Calls `sender.transmit` as bandwidth allows, until it has nothing to send. */
  request(sender: Sender): void {
    this.#senders.add(sender);
    if (!this.#isRunning) void this.#run();
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    // An idle wire saves up one millisecond, so that a small request leaves at once.
    this.#refill(1);
    for (;;) {
      // A sender that is added again goes to the end of the set, and the loop reaches it again.
      for (const sender of this.#senders) {
        if (this.#credit < 1) break;
        this.#senders.delete(sender);
        const sent = sender.transmit(
          this.isLimited ? Math.min(Math.floor(this.#credit), MAX_PIECE_BYTES) : Infinity,
        );
        if (sent > 0) this.#senders.add(sender);
        this.#credit -= sent;
      }
      if (this.#senders.size === 0) break;
      await pause(1);
      this.#refill(MAX_CREDIT_MS);
    }
    this.#isRunning = false;
  }

  #refill(maxMs: number): void {
    const elapsed = now() - this.#refilledAt;
    this.#refilledAt += elapsed;
    const perMs = this.bytesPerSecond / 1000;
    this.#credit = this.isLimited
      ? Math.min(this.#credit + elapsed * perMs, Math.max(1, maxMs * perMs))
      : Infinity;
  }
}
