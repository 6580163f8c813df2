import { randomBytes } from 'node:crypto';
import { createBusTier } from '../coherence/bus-tier.js';
import { Leases } from '../coherence/leases.js';
import { Subscription } from '../coherence/subscription.js';
import { Tags } from '../coherence/tags.js';
import type { Flight } from '../load/flight.js';
import { Origin } from '../load/origin.js';
import { Pipeline } from '../load/pipeline.js';
import { Reader } from '../load/reader.js';
import { Announcer } from '../tiers/announcer.js';
import { Claims } from '../tiers/claims.js';
import { Link } from '../tiers/link.js';
import type { Place } from '../tiers/observer.js';
import { Stack, type StackSettings } from '../tiers/stack.js';
import { Updater } from '../tiers/updater.js';
import { Writer } from '../tiers/writer.js';
import { CallOrder } from './call-order.js';
import { Hooks } from './hooks.js';
import { Monitor } from './monitor.js';
import type { Settings } from './options.js';
import { slide } from './sliding.js';
import { StackCell } from './stack-cell.js';

const BUS_PLACE: Place = { index: -1, label: 'bus' };

/** The parts of one cache, wired together. A cache and all its namespaces share them. */
export class Engine {
  readonly settings: Settings;
  readonly monitor: Monitor;
  readonly hooks: Hooks;
  readonly claims = new Claims<Flight>();
  readonly order: CallOrder;
  readonly stack: Stack;
  readonly busLink: Link | undefined;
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
    const { claims } = this;
    // Not the cacheId, which the processes of one service may well share.
    const id = randomBytes(9).toString('base64url');
    const observer = new Monitor(settings.cacheId, stores.length, settings.hotKeys);
    const stackSettings: StackSettings = {
      ...settings,
      origin: id,
      broadcast: bus !== false,
      timeout: settings.storeTimeout,
      observer,
      onRepaired: (place, keys, extents) => writer.repaired(place.index, keys, extents),
    };
    const stack = new Stack(stores, stackSettings);
    const { shared } = stack;
    this.busLink = bus ? new Link(createBusTier(bus, id), BUS_PLACE, stackSettings) : undefined;
    const announcer = new Announcer(shared, this.busLink, settings.maxRepairs);
    const writer: Writer = new Writer(stack, claims, announcer);
    const tags = new Tags(stack, claims, stores.at(-1) ?? stores, settings.maxTags);
    const leases =
      settings.leases && shared?.tier.leases
        ? new Leases(shared, id, settings.leaseTtl)
        : undefined;
    const parts = { stack, claims, writer, tags, leases, observer };

    this.settings = settings;
    this.monitor = observer;
    this.hooks = new Hooks((error) => observer.error('hook', error));
    this.order = new CallOrder(shared);
    this.stack = stack;
    this.writer = writer;
    this.tags = tags;
    this.leases = leases;
    this.reader = new Reader(parts);
    this.updater = new Updater(new StackCell(stack, claims, tags, writer, settings.policy), claims);
    this.origin = new Origin(observer);
    this.pipeline = new Pipeline({
      ...parts,
      announces: this.busLink !== undefined,
      reader: this.reader,
      origin: this.origin,
      slide: (key, entry, now) => slide(this, key, entry, now),
    });
    const heard = bus ?? shared?.tier.bus;
    this.subscription = heard
      ? new Subscription(heard, !bus, { ...parts, origin: id, maxDisconnected })
      : undefined;
  }
}
