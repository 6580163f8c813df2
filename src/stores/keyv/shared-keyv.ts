import type { Keyv } from 'keyv';
import { ignore } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import { PROBE_KEY } from '../../tier/keys.js';
import type { TierContext } from '../../tier/tier.js';
import type { AdapterProfile } from './adapters/profile.js';
import { Binding } from './binding.js';
import { ErrorWatch } from './error-watch.js';

/** How long `close` waits for a silent store: for the cache's own calls, then for `disconnect`. */
const ANSWER_TIMEOUT = 500;
const DISCONNECT_TIMEOUT = 1000;

const shared = new WeakMap<Keyv, SharedKeyv>();
const disconnecting = new WeakMap<Keyv, Promise<void>>();

/** What the tiers on one Keyv share. The last of them to leave disconnects it. */
export class SharedKeyv {
  readonly keyv: Keyv;
  readonly watch: ErrorWatch;
  /** How often the Keyv has been disconnected. Trying a call again after that would reconnect it. */
  disconnects = 0;
  /** Set while earlier tiers disconnect the Keyv, which would cut a call that is made meanwhile. */
  waiting: Promise<void> | undefined;
  readonly #contexts = new Map<object, TierContext>();
  #binding: Binding;

  static join(keyv: Keyv, tier: object, context: TierContext): SharedKeyv {
    const joined = shared.get(keyv) ?? new SharedKeyv(keyv);
    shared.set(keyv, joined);
    joined.#contexts.set(tier, context);
    return joined;
  }

  private constructor(keyv: Keyv) {
    this.keyv = keyv;
    this.watch = new ErrorWatch(keyv, (error) => {
      for (const context of this.#contexts.values()) context.onError(error);
    });
    this.#binding = new Binding(keyv);
    this.waiting = disconnecting.get(keyv)?.then(() => {
      this.waiting = undefined;
    });
    keyv.on('disconnect', this.#onDisconnect);
  }

  get binding(): Binding {
    if (!this.#binding.isCurrent && this.#contexts.size > 0) {
      this.#binding.profile.release?.();
      this.#binding = new Binding(this.keyv);
    }
    return this.#binding;
  }

  /** The latest error, while the client only queues calls until it has reconnected. */
  get offlineError(): Error | undefined {
    return this.binding.profile.isOffline?.() ? this.watch.latest : undefined;
  }

  /** A number that changes whenever the store answers a call, or sends a part of an answer. */
  progress(): number {
    return this.watch.answers + (this.#binding.profile.bytesRead?.() ?? 0);
  }

  /**
   * The Keyv's client may carry the application's own commands, so a store that works is closed
   * gracefully. One that is `failing` is forced first: once a graceful close hangs, nothing can free
   * the socket.
   */
  async leave(tier: object, failing: boolean): Promise<void> {
    const { profile } = this.binding;
    if (!this.#contexts.delete(tier) || this.#contexts.size > 0) return;
    shared.delete(this.keyv);
    this.disconnects++;
    const closing = this.#disconnect(profile, failing);
    const ended = closing.catch(ignore).then(() => {
      if (disconnecting.get(this.keyv) === ended) disconnecting.delete(this.keyv);
    });
    disconnecting.set(this.keyv, ended);
    return closing;
  }

  async #disconnect(profile: AdapterProfile, failing: boolean): Promise<void> {
    try {
      const forces =
        profile.force && (failing || this.offlineError || (await this.#isStuck(profile)));
      if (profile.release?.() === false) return;
      if (forces) await profile.force?.();
      else profile.end?.();
      await this.#untilSilent(this.keyv.disconnect(), DISCONNECT_TIMEOUT);
    } finally {
      this.watch.stop();
      this.keyv.off('disconnect', this.#onDisconnect);
    }
  }

  /** Finds a store that has gone silent too recently for any call to have timed out. */
  async #isStuck(profile: AdapterProfile): Promise<boolean> {
    if (!this.watch.isBusy) return false;
    if (profile.reconnectsToRetry) return true;
    const probe = async (): Promise<unknown> => this.watch.views.forReads.get(PROBE_KEY);
    return !(await this.#untilSilent(probe().catch(ignore), ANSWER_TIMEOUT));
  }

  /** Resolves to true once `work` has, or to false after `timeout` ms without progress. */
  #untilSilent(work: Promise<unknown>, timeout: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let cancel = ignore;
      const wait = (): void => {
        const before = this.progress();
        cancel = startDeadline(timeout, () =>
          this.progress() === before ? resolve(false) : wait(),
        );
      };
      wait();
      Promise.resolve(work)
        .then(() => resolve(true), reject)
        .then(() => cancel());
    });
  }

  /**
   * NestJS's module disconnects the stores and not the cache. With calls that the cache has given up
   * on still queued in the client, that would never end.
   */
  readonly #onDisconnect = (): void => {
    const { profile } = this.binding;
    this.disconnects++;
    if (!profile.force) return;
    const offline = this.offlineError !== undefined;
    const failing = [...this.#contexts.values()].filter((each) => each.onDisconnect?.(offline));
    if (failing.length > 0) profile.force().catch(ignore);
  };
}
