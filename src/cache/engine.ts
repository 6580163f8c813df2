import { BusFollower, createBusTier } from '../core/bus.js';
import { Core } from '../core/core.js';
import type { Flight } from '../core/flight.js';
import { disabledStore } from '../core/stack.js';
import { Background } from '../core/write.js';
import { TierError } from '../support/errors.js';
import { withDeadline, within } from '../support/timers.js';
import type { Bus } from '../tier/bus.js';
import { Hooks } from './hooks.js';
import { Monitor } from './monitor.js';
import type { Settings } from './options.js';

/** A core with its hooks, events and subscription, from start to shutdown. Namespaces share it. */
export class Engine extends Core {
  readonly settings: Settings;
  readonly monitor: Monitor;
  readonly hooks: Hooks;
  subscription: BusFollower | undefined;

  constructor(settings: Settings) {
    const monitor = new Monitor(settings);
    const onHookFault = (error: unknown) => monitor.error('hook', error);
    super(monitor, new Background(settings.waitUntil, onHookFault));
    this.settings = settings;
    this.monitor = monitor;
    this.hooks = new Hooks(onHookFault);
    this.#open();
  }

  /** Makes the tiers afresh, for a default store that the user has turned into another. */
  reopen(): void {
    if (this.closing) return;
    this.keys.supersedeWithin('all', 'outdated');
    this.#closeSyncTiers();
    for (const part of [this.subscription, ...this.stack.asyncTiers, this.busRelay?.tier])
      void part?.close();
    this.#open();
  }

  async connect(timeout: number): Promise<void> {
    const { stack, subscription, busRelay } = this;
    const message = `The bus did not subscribe within ${timeout} ms. Check its server.`;
    const subscribe = async () => {
      if (subscription === undefined) return undefined;
      subscription.start();
      await withDeadline(
        subscription.attempted,
        timeout,
        () => new TierError('TIER_TIMEOUT', message),
      );
      return subscription.error ?? busRelay?.tier.nodes.main.ping(timeout);
    };
    const errors = await Promise.all([
      ...stack.asyncTiers.map((tier) => tier.nodes.main.ping(timeout)),
      subscribe().catch((error: Error) => error),
    ]);
    const error = errors.find((each) => each !== undefined);
    if (error !== undefined) throw error;
  }

  /** Waits for the writes that have been called so far, and then for the tiers to take them. */
  async flush(closing: boolean): Promise<void> {
    const calls = this.order.settled();
    if (calls !== undefined) await calls;
    await this.writer.flush(closing);
  }

  /** Drains up to the deadline, then forces. Never rejects. */
  async shutDown(): Promise<undefined> {
    const { busRelay, keys, leases, stack, subscription } = this;
    const { disconnectTimeout } = this.settings;
    this.closing = true;
    for (const { flight } of keys.all()) (flight as Flight | undefined)?.shutDown();
    const drained = within(Promise.all([leases?.close(), this.flush(true)]), disconnectTimeout);
    const closed = stack.asyncTiers.map((tier) => tier.closeAfter(drained));
    // A bus may close its connection with its last listener, so it has its messages first.
    await (busRelay?.tier.closeAfter(drained) ?? drained);

    const unsubscribed = subscription?.close();
    this.#closeSyncTiers();
    keys.wakeAll();
    // Nothing is heard from here on, so a local copy could go stale unnoticed.
    if (subscription !== undefined) stack.trustLocalTiersUntil(0);
    await within(Promise.all([...closed, unsubscribed]), Math.max(disconnectTimeout, 1000));
    return undefined;
  }

  #open(): void {
    const { settings } = this;
    const { enabled, stores, maxDisconnected } = settings;
    const bus = enabled && settings.bus;
    const publish = (text: string): Promise<void> => {
      this.subscription?.start();
      return (bus as Bus).publish(text);
    };
    const sender = bus && ((processId: string) => createBusTier(publish, processId));
    this.build(enabled ? stores : stores.map(disabledStore), sender, settings);
    const heard = bus ?? this.stack.shared?.driver.bus;
    this.subscription = heard ? new BusFollower(this, heard, !bus, maxDisconnected) : undefined;
  }

  #closeSyncTiers(): void {
    for (const tier of this.stack.tiers) if (tier.sync) tier.driver.close();
  }
}
