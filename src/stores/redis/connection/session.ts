import { ignore, TierError } from '../../../support/errors.js';
import { commandError, connectionError, lostError } from '../errors.js';
import {
  AS_TEXT,
  type Command,
  type Features,
  type ReplyFormat,
  type Route,
  type ServerRoute,
} from './route.js';
import { Watchdog } from './watchdog.js';

const MAX_PENDING = 50_000;
const LEAST_LIFE_ON_REPLICA = 5000;
const LEAST_LIMIT_AFTER_FREEZE = 200;

export interface SessionSettings {
  silenceLimit(): number;
  /** How long connecting took, in ms, which is two round trips or more. */
  readonly dialTime: number;
  /** True if a command that waits for its reply must not keep the process alive. */
  readonly isBackground: boolean;
}

/** One route, from when it is made until it breaks or falls silent. Its errors are `TierError`s. */
export class Session {
  readonly route: Route;
  readonly features: Features;
  readonly life: AbortController;
  /** A cluster has none, since each of its nodes has a session of its own. */
  readonly #watchdog: Watchdog | undefined;
  readonly #startedAt = performance.now();
  /** Set if its socket is to keep the process alive just while replies are owed. */
  #client: ServerRoute['client'] | undefined;

  constructor(route: Route, life: AbortController, settings: SessionSettings) {
    this.route = route;
    this.features = route.features;
    this.life = life;
    if (route.clustered) return;
    if (!settings.isBackground) this.#client = route.client;
    this.#watchdog = new Watchdog({
      limit: settings.silenceLimit,
      limitAfterFreeze: Math.max(LEAST_LIMIT_AFTER_FREEZE, settings.dialTime),
      bytesRead: route.bytesRead,
      ping: () => void this.send(0, ['PING']).catch(ignore),
      onSilence: (ms) =>
        life.abort(new TierError('TIER_TIMEOUT', `Redis has not answered for ${ms} ms.`)),
      onDeadAfterFreeze: () =>
        life.abort(new Error('the connection was dropped while the process was frozen')),
    });
    life.signal.addEventListener('abort', () => this.#watchdog?.stop());
  }

  get isBusy(): boolean {
    return (this.#watchdog?.pending ?? 0) > 0;
  }

  send(slot: number, command: Command, format = AS_TEXT): Promise<unknown> {
    const watchdog = this.#watchdog;
    if (!watchdog) return this.route.send(slot, command, format);
    const { signal } = this.life;
    if (signal.aborted) return Promise.reject(lostError(signal.reason));
    if (watchdog.pending >= MAX_PENDING) {
      const message = `${MAX_PENDING} Redis commands are waiting for replies. Send fewer at once.`;
      return Promise.reject(new TierError('TIER_OVERFLOW', message));
    }
    if (watchdog.pending === 0) this.#client?.ref();
    let bytes = 0;
    for (const argument of command) bytes += argument.length;
    watchdog.sent(bytes);
    return this.route.send(slot, command, format).then(this.#onReply, this.#onError);
  }

  /** For commands that belong to a server, not to a slot. */
  sendTo(address: string, command: Command, format: ReplyFormat = AS_TEXT): Promise<unknown> {
    const { route } = this;
    return route.clustered ? route.sendTo(address, command, format) : this.send(0, command, format);
  }

  /** Throws rather than answer for a route that has ended, which would make a scan look complete. */
  primaries(): readonly string[] {
    const { signal } = this.life;
    if (signal.aborted) throw connectionError(signal.reason);
    return this.route.primaries();
  }

  /** The primaries that are worth trying, the most promising first. Never empty. */
  reachable(): readonly string[] {
    const addresses = this.route.clustered ? this.route.reachable() : [];
    return addresses.length > 0 ? addresses : this.route.primaries();
  }

  progress(node: string): number {
    return this.route.clustered ? this.route.progress(node) : (this.#watchdog?.progress ?? 0);
  }

  /** A node-redis client for the user. We cannot see its commands, so it keeps the process alive. */
  async lendClient(): Promise<object> {
    if (this.route.clustered) return this.route.openClient();
    this.#client = undefined;
    this.route.client.ref();
    return this.route.client;
  }

  /**
   * After a failover behind one host name, an open connection still leads to the old primary, which
   * is now a replica. Dialling again finds the new one. It waits for a moment when no call is hurt.
   */
  leaveReplica(): void {
    if (this.route.clustered || this.isBusy) return;
    if (performance.now() - this.#startedAt < LEAST_LIFE_ON_REPLICA) return;
    this.life.abort(new Error('the server is a read-only replica'));
  }

  readonly #onReply = (reply: unknown): unknown => {
    this.#watchdog?.answered();
    if (!this.isBusy) this.#client?.unref();
    return reply;
  };

  readonly #onError = (error: unknown): never => {
    this.#onReply(undefined);
    if (this.route.isOutdatedBy?.(error)) this.life.abort(error);
    const { signal } = this.life;
    throw signal.aborted ? lostError(signal.reason) : commandError(error);
  };
}
