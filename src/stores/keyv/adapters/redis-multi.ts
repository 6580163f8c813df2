import { ignore } from '../../../support/errors.js';
import { within } from '../../../support/timers.js';

const TRIAL_TIMEOUT = 3000;
/** The pause after a failed trial, in ms. It doubles each time. */
const FIRST_PAUSE = 1000;

/** The part of a node-redis client, of version 4 to 6, that a trial uses. */
export interface TrialClient {
  readonly isReady?: boolean;
  readonly options?: { readonly socket?: object };
  duplicate?(overrides: object): TrialClient;
  on?(event: 'error', listener: () => void): unknown;
  connect?(): Promise<unknown>;
  unref?(): void;
  sendCommand?(command: string[]): Promise<unknown>;
}

/**
 * Finds out whether the server takes MULTI, with which @keyv/redis sends a batch of writes. A proxy
 * such as twemproxy hangs up at it, which fails every other command on the connection, the user's own
 * too. So it is first tried on a connection that carries nothing else.
 */
export class MultiTrial {
  /** True once MULTI is known to work. */
  passed: boolean;
  readonly #client: TrialClient;
  #running: Promise<void> | undefined;
  #life: AbortController | undefined;
  #pause = FIRST_PAUSE;
  #notBefore = 0;

  constructor(client: TrialClient) {
    this.#client = client;
    // A sentinel client has none, and leads to Redis itself.
    this.passed = client.duplicate === undefined;
  }

  /** Starts a trial if one is due, and returns the one that is under way. Never rejects. */
  run(): Promise<void> | undefined {
    if (this.passed || !this.#client.isReady || Date.now() < this.#notBefore) return undefined;
    this.#running ??= within(this.#try(), TRIAL_TIMEOUT).then(() => {
      this.stop();
      this.#running = undefined;
      this.#notBefore = Date.now() + this.#pause;
      this.#pause *= 2;
    });
    return this.#running;
  }

  stop(): void {
    this.#life?.abort();
  }

  async #try(): Promise<void> {
    const client = this.#client;
    this.#life = new AbortController();
    const socket = {
      ...client.options?.socket,
      reconnectStrategy: false,
      signal: this.#life.signal,
    };
    const own = client.duplicate?.({ socket, clientSideCache: undefined, pingInterval: undefined });
    own?.on?.('error', ignore);
    own?.unref?.();
    await own?.connect?.();
    await Promise.all([own?.sendCommand?.(['MULTI']), own?.sendCommand?.(['EXEC'])]);
    this.passed = true;
  }
}
