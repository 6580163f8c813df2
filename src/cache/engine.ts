import { randomBytes } from 'node:crypto';
import { CallOrder } from '../consistency/call-order.js';
import { Leases } from '../consistency/leases.js';
import { slide } from '../consistency/sliding.js';
import { StackCell } from '../consistency/stack-cell.js';
import { Subscription } from '../consistency/subscription.js';
import { Tags } from '../consistency/tags.js';
import { Updater } from '../consistency/updater.js';
import type { Flight } from '../load/flight.js';
import { Origin } from '../load/origin.js';
import { Pipeline } from '../load/pipeline.js';
import { Reader } from '../load/reader.js';
import { ResilientTier } from '../resilience/resilient-tier.js';
import { Announcer } from '../stack/announcer.js';
import { createBusTier } from '../stack/bus-tier.js';
import { InFlightTable } from '../stack/in-flight.js';
import { Stack, type StackSettings } from '../stack/stack.js';
import { Writer } from '../stack/writer.js';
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
  readonly inFlight = new InFlightTable<Flight>();
  readonly order: CallOrder;
  readonly stack: Stack;
  readonly busTier: ResilientTier | undefined;
  readonly writer: Writer;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly reader: Reader;
  readonly updater: Updater;
  readonly origin: Origin;
  readonly pipeline: Pipeline;
  readonly subscription: Subscription | undefined;

  constructor(settings: Settings) {
    const { stores, bus, maxDisconnected } = settings;
    const { inFlight } = this;
    // Not the cacheId, which the processes of one service may well share.
    const id = randomBytes(9).toString('base64url');
    const observer = new Monitor(settings);
    const stackSettings: StackSettings = {
      ...settings,
      processId: id,
      broadcast: bus !== false,
      timeout: settings.storeTimeout,
      observer,
      onRepaired: (position, keys, selectors) => writer.repaired(position.index, keys, selectors),
    };
    const stack = new Stack(stores, stackSettings);
    const { shared } = stack;
    this.busTier = bus
      ? new ResilientTier(createBusTier(bus, id), BUS_POSITION, stackSettings)
      : undefined;
    const announcer = new Announcer(shared, this.busTier, settings.maxRepairs);
    const writer: Writer = new Writer(stack, inFlight, announcer);
    const tags = new Tags(stack, inFlight, stores.at(-1) ?? stores, settings.maxTags ?? 100_000);
    const leases =
      settings.leases && shared?.driver.leases
        ? new Leases(shared, id, settings.leaseTtl)
        : undefined;
    const parts = { stack, inFlight, writer, tags, leases, observer };

    this.settings = settings;
    this.monitor = observer;
    this.hooks = new Hooks((error) => observer.error('hook', error));
    this.order = new CallOrder(shared);
    this.stack = stack;
    this.writer = writer;
    this.tags = tags;
    this.leases = leases;
    this.reader = new Reader(parts);
    this.updater = new Updater(
      new StackCell(stack, inFlight, tags, writer, settings.policy),
      inFlight,
    );
    this.origin = new Origin(observer);
    this.pipeline = new Pipeline({
      ...parts,
      announces: this.busTier !== undefined,
      reader: this.reader,
      origin: this.origin,
      slide: (key, entry, now) => slide(this, key, entry, now),
    });
    const heard = bus ?? shared?.driver.bus;
    this.subscription = heard
      ? new Subscription(heard, !bus, { ...parts, processId: id, maxDisconnected })
      : undefined;
  }
}
