// A shared tier with leases and a bus, in memory, behind a network whose every step the test takes.

import { TierError } from '../../src/support/errors.js';
import { ABILITIES } from '../../src/tier/abilities.js';
import type { Bus, BusListener } from '../../src/tier/bus.js';
import { type Entry, keptUntil } from '../../src/tier/entry.js';
import { encodeMessage, type Notice } from '../../src/tier/message.js';
import type { Operation, Outcome } from '../../src/tier/operations.js';
import { covers, type Extent } from '../../src/tier/pattern.js';
import type { AsyncTier, TierContext } from '../../src/tier/tier.js';
import { settle } from './async.js';
import { Keyv } from './keyv.js';

export class FakeServer {
  readonly entries = new Map<string, { entry: Entry; version: string }>();
  readonly leases = new Map<string, { token: string; until: number }>();
  readonly clients: FakeClient[] = [];
  /** Requests, replies and messages that are on their way. Any may arrive next. */
  readonly inFlight: (() => void)[];
  /** With this set, everything arrives by itself, in order. */
  automatic = false;
  #versions = 0;

  /** A `neighbour` is on the same network, so its `deliver` and `drain` move both servers. */
  constructor(neighbour?: FakeServer) {
    this.inFlight = neighbour?.inFlight ?? [];
  }

  /** A `plain` store is like most Keyvs: no leases, swaps or messages, and a write may land late. */
  connect(plain = false): FakeClient {
    const client = new FakeClient(this, plain);
    this.clients.push(client);
    return client;
  }

  send(step: () => void): void {
    if (this.automatic) queueMicrotask(step);
    else this.inFlight.push(step);
  }

  deliver(choice: number): void {
    this.inFlight.splice(choice % (this.inFlight.length || 1), 1)[0]?.();
  }

  async drain(): Promise<void> {
    await settle();
    while (this.inFlight.length > 0) {
      for (const step of this.inFlight.splice(0)) step();
      await settle();
    }
  }

  stored(key: string): { entry: Entry; version: string } | undefined {
    const stored = this.entries.get(key);
    return stored && Date.now() < keptUntil(stored.entry) ? stored : undefined;
  }

  publish(text: string): void {
    for (const client of this.clients) client.receive(text);
  }

  apply(operation: Operation, announce: (notice: Notice) => void): Outcome {
    const { key } = operation;
    const stored = this.stored(key);
    const lease = this.leases.get(key);
    const holder = lease && Date.now() < lease.until ? lease.token : undefined;
    const write = (entry: Entry | undefined, quiet = false): true => {
      if (entry) this.entries.set(key, { entry, version: String(++this.#versions) });
      else this.entries.delete(key);
      if (quiet) return true;
      this.leases.delete(key);
      announce({ keys: [key] });
      return true;
    };
    switch (operation.type) {
      case 'set':
        return write(operation.packed.entry, operation.quiet);
      case 'delete':
        return write(undefined, operation.quiet);
      case 'inspect':
        return { entry: stored?.entry, version: stored?.version };
      case 'swap':
        return (
          stored?.version === operation.version && write(operation.packed?.entry, operation.quiet)
        );
      case 'commit':
        return holder === operation.token && write(operation.packed.entry);
      case 'acquire':
        if (stored && operation.mode === 'if-absent') return { entry: stored.entry, lease: 'none' };
        if (holder && operation.mode !== 'steal') return { entry: stored?.entry, lease: 'busy' };
        this.leases.set(key, { token: operation.token, until: Date.now() + operation.ttl });
        return { entry: stored?.entry, lease: 'held' };
      case 'renew':
        if (lease && holder === operation.token) lease.until = Date.now() + operation.ttl;
        return holder === operation.token;
      case 'release':
        if (holder !== operation.token) return false;
        this.leases.delete(key);
        announce({ released: [key] });
        return true;
    }
  }
}

/** One process's connections to the server. */
export class FakeClient {
  /** Goes in a cache's `stores`. */
  readonly store = Object.assign(new Keyv(), {
    [ABILITIES]: { createTier: (context: TierContext) => this.#createTier(context) },
  });
  /** Goes in a cache's `bus`. */
  readonly bus: Bus = {
    publish: (text) => this.#call(() => this.#server.publish(text)),
    subscribe: (listener) => {
      this.#listener = listener;
      listener.up();
      return () => {
        this.#listener = undefined;
      };
    },
  };
  roundTrips = 0;
  /** The operations that fail one by one, as on a server that is full or read-only. */
  refused: Operation['type'][] = [];
  /** False makes commands fail: before they reach the server, or after, with the reply lost. */
  connected = true;
  readonly #server: FakeServer;
  readonly #plain: boolean;
  /** What the subscription has yet to tell the cache, in order. */
  readonly #inbox: ((listener: BusListener) => void)[] = [];
  #listener: BusListener | undefined;
  #subscribed = true;

  constructor(server: FakeServer, plain: boolean) {
    this.#server = server;
    this.#plain = plain;
  }

  receive(text: string): void {
    if (this.#subscribed) this.#tell((listener) => listener.message(text));
  }

  cutSubscription(): void {
    this.#subscribed = false;
    this.#inbox.length = 0;
    this.#tell((listener) => listener.down(new Error('cut')));
  }

  restore(): void {
    this.connected = true;
    this.refused = [];
    if (!this.#subscribed) this.#tell((listener) => listener.up());
    this.#subscribed = true;
  }

  #tell(news: (listener: BusListener) => void): void {
    this.#inbox.push(news);
    this.#server.send(() => this.#listener && this.#inbox.shift()?.(this.#listener));
  }

  #call<T>(work: () => T, timeout = Infinity): Promise<T> {
    return new Promise((resolve, reject) => {
      const notAfter = Date.now() + timeout;
      const lost = () => reject(new Error('connection lost'));
      this.roundTrips++;
      this.#server.send(() => {
        if (!this.connected || Date.now() >= notAfter) return lost();
        const result = work();
        this.#server.send(() => (this.connected ? resolve(result) : lost()));
      });
    });
  }

  #createTier({ processId, broadcast, timeout }: TierContext): AsyncTier {
    const server = this.#server;
    const full = !this.#plain;
    const announce = (notice: Notice) =>
      full && broadcast && server.publish(encodeMessage(processId, notice));
    const call = <T>(work: () => T) => this.#call(work, full ? timeout : Infinity);
    const apply = (operation: Operation): Outcome =>
      this.refused.includes(operation.type)
        ? new TierError('TIER_REFUSED', 'refused')
        : server.apply(operation, announce);
    // As on Redis, a scan is not atomic: other commands run between its steps.
    async function* sweep(extent: Extent): AsyncGenerator<string[]> {
      for (const table of [server.leases, server.entries]) {
        const keys = await call(() => [...table.keys()].filter((key) => covers(extent, key)));
        yield [];
        await call(() => keys.map((key) => table.delete(key)));
        yield table === server.entries ? keys : [];
      }
      await call(() => announce(extent === 'all' ? { clear: true } : { pattern: extent }));
    }
    return {
      kind: 'fake',
      sync: false,
      inProcess: false,
      ownsData: true,
      atomic: full,
      leases: full,
      fenced: full,
      maxBatch: 100,
      defaultTtl: undefined,
      bus: full ? this.bus : undefined,
      pack: (_key, entry) => ({ entry, bytes: 0 }),
      read: (keys) => call(() => keys.map((key) => server.stored(key)?.entry)),
      apply: (operations) => call(() => operations.map(apply)),
      clear: () => sweep('all'),
      deleteMatching: sweep,
      ping: () => call(() => undefined),
      close: async () => {},
    };
  }
}
