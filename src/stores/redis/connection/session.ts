import { TierError } from '../../../support/errors.js';
import { commandError, connectionError } from '../errors.js';
import { AS_TEXT, type Command, type ReplyFormat, type Route } from './route.js';
import { Watchdog } from './watchdog.js';

const MAX_PENDING = 50_000;
const LEAST_LIFE_ON_REPLICA = 5000;

/** One route, from when it is made until it breaks or falls silent. Its errors are `TierError`s. */
export class Session {
  readonly route: Route;
  readonly life: AbortController;
  readonly #watchdog: Watchdog;
  readonly #startedAt = performance.now();
  #pending = 0;

  constructor(route: Route, life: AbortController, silenceLimit: () => number) {
    this.route = route;
    this.life = life;
    this.#watchdog = new Watchdog(silenceLimit, (ms) => {
      life.abort(new TierError('TIER_TIMEOUT', `Redis has not answered for ${ms} ms.`));
    });
    life.signal.addEventListener('abort', () => this.#watchdog.stop());
  }

  send(slot: number, command: Command, format = AS_TEXT): Promise<unknown> {
    return this.#watch(() => this.route.send(slot, command, format));
  }

  /** Throws rather than answer for a route that has ended, which would make a scan look complete. */
  primaries(): string[] {
    const addresses = this.route.primaries();
    const { signal } = this.life;
    if (addresses.length === 0) this.life.abort(new Error('no primary is known'));
    if (signal.aborted) throw connectionError(signal.reason);
    return addresses;
  }

  /** For commands that belong to a server, not to a slot. */
  sendTo(address: string, command: Command, format: ReplyFormat = AS_TEXT): Promise<unknown> {
    return this.#watch(async () => {
      const client = await this.route.clientAt(address);
      return client.sendCommand(command, format);
    });
  }

  /**
   * After a failover behind one host name, an open connection still leads to the old primary, which
   * is now a replica. Dialling again finds the new one. It waits for a moment when no call is hurt.
   */
  leaveReplica(): void {
    if (this.#pending > 0 || performance.now() - this.#startedAt < LEAST_LIFE_ON_REPLICA) return;
    this.life.abort(new Error('the server is a read-only replica'));
  }

  #watch(send: () => Promise<unknown>): Promise<unknown> {
    const { signal } = this.life;
    if (signal.aborted) return Promise.reject(connectionError(signal.reason));
    if (this.#pending >= MAX_PENDING) {
      const message = `${MAX_PENDING} Redis commands are waiting for replies. Send fewer at once.`;
      return Promise.reject(new TierError('TIER_OVERFLOW', message));
    }
    const cohort = this.#watchdog.sent();
    this.#pending++;
    return send().then(
      (reply) => {
        this.#pending--;
        cohort.pending--;
        return reply;
      },
      (error) => {
        this.#pending--;
        cohort.pending--;
        throw signal.aborted ? connectionError(signal.reason) : commandError(error);
      },
    );
  }
}
