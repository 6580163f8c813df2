/** What a bus tells a cache. None of these throws. */
export interface BusListener {
  /** A message that some process published, this one included. */
  message(text: string): void;
  /** The subscription works: every message published from now on arrives, or `down` is called. */
  up(): void;
  /** The subscription is cut or silent, or could not be made, so messages may be missed. */
  down(error: unknown): void;
  /**
   * For a bus with a heartbeat of about a second: all that was published before the timestamp `asOf`
   * has arrived. By it a process that was frozen knows at once how long it has heard nothing.
   */
  alive?(asOf: number): void;
}

/** Carries invalidation messages between the processes that share a cache. */
export interface Bus {
  /**
   * True if a subscription keeps the process alive. A cache then subscribes when it is first used,
   * and not when it is made. Default: false.
   */
  readonly lazy?: boolean | undefined;
  /** Resolves once the server has the message. Rejects if it cannot be sent now. */
  publish(text: string): Promise<void>;
  /**
   * Starts listening, and keeps reconnecting until the returned function is called. After the last
   * listener has left, the bus holds nothing open.
   */
  subscribe(listener: BusListener): () => void | Promise<void>;
}
