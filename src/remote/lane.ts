import { canYield, inBackground, nextTick } from '../support/timers.js';

/**
 * The line of calls for one server. It gathers them into requests that travel side by side, as many
 * as its window allows. The rest wait here, under no deadline. Reads, writes and the rate limiter
 * each say how their requests are cut and sent.
 */
export abstract class Lane<Item> {
  /** How many items have been sent and not yet answered. */
  protected inFlight = 0;
  #line: Item[] = [];
  /** How many of those have been sent. */
  #head = 0;
  #scheduled = false;
  /** How many items the last scheduled flush sent. */
  #lastSent = 0;

  /**
   * How many of the waiting items make the next request, or 0 if the window is full. `sent` is how
   * many this flush has sent so far.
   */
  protected abstract cut(sent: number): number;

  /** Sends one request, and calls `answered` when it has ended. */
  protected abstract send(items: Item[]): void;

  protected get waiting(): number {
    return this.#line.length - this.#head;
  }

  protected peek(at: number): Item {
    return this.#line[this.#head + at] as Item;
  }

  protected push(item: Item): void {
    this.#line.push(item);
  }

  /**
   * Asks for a flush. A server handles each request in a tick of its own, so under load the flush
   * waits for the end of the event loop's iteration. A lone caller's comes in the next tick.
   */
  protected schedule(busy = this.inFlight > 0): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    // Under load each flush books the next, which would pass the first caller's context on for ever.
    if ((busy || this.#lastSent > 1) && canYield()) inBackground(this.#flushLater);
    else nextTick(this.#flushWhenDue);
  }

  /** Sends what the window has room for, and returns how many items that was. */
  protected flush(booksNext = false): number {
    let sent = 0;
    while (this.waiting > 0) {
      const count = this.cut(sent);
      if (count === 0) break;
      // node-redis writes to its socket in a `setImmediate` of its own. With the next flush booked
      // ahead of that, the calls that come meanwhile share the write, and save a system call.
      if (booksNext && canYield()) this.schedule(true);
      sent += count;
      this.inFlight += count;
      this.send(this.take(count));
    }
    return sent;
  }

  /** Frees the room that `count` items took in the window. */
  protected answered(count: number): void {
    this.inFlight -= count;
    if (this.waiting > 0) this.schedule(true);
  }

  /** Removes the oldest items from the line. */
  protected take(count = this.waiting): Item[] {
    const line = this.#line;
    const from = this.#head;
    const to = from + count;
    // What has been sent is dropped once it is half the line, so each item is copied once on average.
    if (2 * to >= line.length) {
      this.#line = to === line.length ? [] : line.slice(to);
      this.#head = 0;
    } else this.#head = to;
    return count === line.length ? line : line.slice(from, to);
  }

  readonly #flushLater = (): void => void setImmediate(this.#flushWhenDue);

  readonly #flushWhenDue = (): void => {
    this.#scheduled = false;
    if (this.waiting > 0) this.#lastSent = this.flush(true);
  };
}
