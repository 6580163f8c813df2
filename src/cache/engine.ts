import { BusFollower } from '../consistency/bus-follower.js';
import { CallOrder } from '../consistency/call-order.js';
import { Leases } from '../consistency/leases.js';
import { slide } from '../consistency/sliding.js';
import { StackCell } from '../consistency/stack-cell.js';
import { SharedTierUpdates } from '../consistency/store-updates.js';
import { Tags } from '../consistency/tags.js';
import { Updater } from '../consistency/updater.js';
import type { Flight } from '../load/flight.js';
import { Lookup } from '../load/lookup.js';
import { Origin } from '../load/origin.js';
import { Pipeline } from '../load/pipeline.js';
import { RemoteTier } from '../remote/tier.js';
import { Announcer } from '../stack/announcer.js';
import { Background } from '../stack/background.js';
import { createBusTier } from '../stack/bus-tier.js';
import { disabledStore } from '../stack/disabled-store.js';
import { InFlightTable } from '../stack/in-flight.js';
import { Stack, type StackSettings } from '../stack/stack.js';
import { Writer } from '../stack/writer.js';
import { uniqueId } from '../support/unique-id.js';
import type { Bus } from '../tier/bus.js';
import type { TierPosition } from '../tier/observer.js';
import { Hooks } from './hooks.js';
import { Monitor } from './monitor.js';
import type { Settings } from './options.js';

const BUS_POSITION: TierPosition = { index: -1, label: 'bus' };

/** The parts of one cache, wired together. A cache and all its namespaces share them. */
export class Engine {
  readonly settings: Settings;
  readonly monitor: Monitor;
  readonly hooks: Hooks;
  readonly origin: Origin;
  readonly background: Background;
  readonly inFlight = new InFlightTable<Flight>();
  // These depend on the tiers, and are set by `#wire`.
  stack!: Stack;
  busTier: RemoteTier | undefined;
  order!: CallOrder;
  writer!: Writer;
  tags!: Tags;
  leases: Leases | undefined;
  lookup!: Lookup;
  updater!: Updater;
  pipeline!: Pipeline;
  subscription: BusFollower | undefined;
  #closed = false;

  constructor(settings: Settings) {
    const monitor = new Monitor(settings);
    const onHookFault = (error: unknown) => monitor.error('hook', error);
    this.settings = settings;
    this.monitor = monitor;
    this.hooks = new Hooks(onHookFault);
    this.origin = new Origin(monitor);
    this.background = new Background(settings.waitUntil, onHookFault);
    this.#wire();
  }

  /** Makes the tiers afresh, for a default store that the user has turned into another. */
  rewire(): void {
    if (this.#closed) return;
    this.inFlight.supersedeWithin('all', 'outdated');
    void this.closeTiers();
    this.#wire();
  }

  /** Never rejects. */
  closeTiers(): Promise<unknown> {
    const { busTier, stack, subscription } = this;
    this.#closed = true;
    for (const tier of stack.tiers) if (tier.sync) tier.driver.close();
    const closing = [subscription, ...stack.asyncTiers, busTier].map((part) => part?.close());
    return Promise.all(closing);
  }

  #wire(): void {
    const { background, inFlight, monitor: observer, settings } = this;
    const { enabled, maxDisconnected } = settings;
    const stores = enabled ? settings.stores : settings.stores.map(disabledStore);
    const bus = enabled && settings.bus;
    // Not the cacheId, which the processes of one service may well share.
    const processId = uniqueId().replaceAll('-', '').slice(-16);
    const stackSettings: StackSettings = {
      ...settings,
      processId,
      broadcast: bus === undefined,
      timeout: settings.storeTimeout,
      observer,
      onRepaired: (position, keys, selectors) => writer.repaired(position.index, keys, selectors),
    };
    const stack = new Stack(stores, stackSettings);
    const { shared } = stack;
    const publish = (text: string): Promise<void> => {
      this.subscription?.start();
      return (bus as Bus).publish(text);
    };
    const busTier = bus
      ? new RemoteTier(createBusTier({ publish }, processId), BUS_POSITION, stackSettings)
      : undefined;
    const announcer = new Announcer(shared, busTier, settings.maxRepairs);
    const writer: Writer = new Writer(stack, inFlight, announcer, background);
    const tags = new Tags(stack, inFlight, stores.at(-1) ?? stores, settings.maxTags);
    const leases =
      settings.leases && shared?.driver.leases
        ? new Leases(shared, processId, settings.leaseTtl, background)
        : undefined;
    const parts = { stack, inFlight, writer, background, tags, leases, observer };
    const cell = new StackCell(stack, inFlight, tags, writer, settings.policy);
    const inStore = shared?.driver.updates
      ? new SharedTierUpdates(shared, cell, inFlight)
      : undefined;
    const heard = bus ?? shared?.driver.bus;

    this.#closed = false;
    this.stack = stack;
    this.busTier = busTier;
    this.order = new CallOrder(shared);
    this.writer = writer;
    this.tags = tags;
    this.leases = leases;
    this.lookup = new Lookup(parts);
    this.updater = new Updater(cell, inFlight, inStore);
    this.pipeline = new Pipeline({
      ...parts,
      hasBus: busTier !== undefined,
      lookup: this.lookup,
      origin: this.origin,
      slide: (key, entry, now) => slide(this, key, entry, now),
    });
    this.subscription = heard
      ? new BusFollower(heard, !bus, { ...parts, processId, maxDisconnected })
      : undefined;
  }
}
