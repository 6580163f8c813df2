// A shared tier with leases and a bus, in memory, behind a network whose every step the test takes.

import { inspect } from 'node:util';
import { connectionError, isConnectionLost, lostError } from '../../src/stores/redis/errors.js';
import { repeatAfter } from '../../src/stores/redis/repeat.js';
import { TierError } from '../../src/support/errors.js';
import { ABILITIES } from '../../src/tier/abilities.js';
import type { Bus, BusListener } from '../../src/tier/bus.js';
import { createEntry, type Entry, isLive, keptUntil } from '../../src/tier/entry.js';
import { encodeMessage, type Notice } from '../../src/tier/message.js';
import type {
  LeaseOperation,
  Operation,
  Outcome,
  ReadResult,
  UpdateOperation,
} from '../../src/tier/operations.js';
import { covers, type KeySelector } from '../../src/tier/pattern.js';
import type { AsyncTier, Deadline, Spared, TierContext } from '../../src/tier/tier.js';
import { settle } from './async.js';
import { FakeLeases } from './fake-leases.js';
import { FakeTracking } from './fake-tracking.js';
import { Keyv } from './keyv.js';

/** As on a cluster, deletes, commits and a first lookup may land late. */
const isFenced = (operation: Operation) =>
  ['set', 'swap', 'update'].includes(operation.type) ||
  (operation.type === 'acquire' && operation.mode !== 'first');

export class FakeServer {
  readonly entries = new Map<string, { entry: Entry; version: string }>();
  readonly leases = new FakeLeases();
  readonly clients: FakeClient[] = [];
  /** Requests, replies and messages that are on their way. Any may arrive next. */
  readonly inFlight: (() => void)[];
  /** With this set, everything arrives by itself, in order. */
  automatic = false;
  /** What it tells caches of its eviction policy. */
  evictsByTtl = false;

  /** A `neighbour` is on the same network, so its `deliver` and `drain` move both servers. */
  constructor(neighbour?: FakeServer) {
    this.inFlight = neighbour?.inFlight ?? [];
  }

  /** A `plain` store is like most Keyvs: no leases, swaps or messages, and a write may land late. */
  connect(plain = false, tracks = false): FakeClient {
    const client = new FakeClient(this, plain, tracks);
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

  /** Tells the clients with tracking of what has changed since it was last called. */
  report(): void {
    for (const { tracking } of this.clients) {
      tracking?.notice();
      tracking?.send();
    }
  }

  publish(text: string): void {
    for (const client of this.clients) client.receive(text);
  }

  apply(operation: Operation, announce: (notice: Notice) => void): Outcome {
    const { key } = operation;
    const stored = this.stored(key);
    const write = (entry: Entry | undefined, skipPublish = false, keepsLeases = false): true => {
      this.#store(key, entry);
      if (!skipPublish && !keepsLeases) this.leases.delete(key, true);
      if (!skipPublish) announce({ keys: [key] });
      return true;
    };
    switch (operation.type) {
      case 'set':
        return write(operation.packed.entry, operation.skipPublish);
      case 'delete':
        return write(undefined, operation.skipPublish);
      case 'inspect':
        return { entry: stored?.entry, version: stored?.version };
      case 'swap': {
        const { version, packed, skipPublish, keepsLeases } = operation;
        return stored?.version === version && write(packed?.entry, skipPublish, keepsLeases);
      }
      case 'update':
        return update(operation, stored?.entry, write);
      default:
        return this.#lease(operation, announce);
    }
  }

  /** As on Redis, a version is the same whenever the stored text would be. */
  #store(key: string, entry: Entry | undefined): void {
    if (entry) this.entries.set(key, { entry, version: inspect(entry, { depth: null }) });
    else this.entries.delete(key);
    this.leases.delete(key, false);
  }

  #lease(operation: LeaseOperation, announce: (notice: Notice) => void): Outcome {
    const { key } = operation;
    const { entry, version } = this.stored(key) ?? {};
    switch (operation.type) {
      case 'acquire': {
        const { mode } = operation;
        if (entry && (mode === 'first' || mode === 'if-absent')) return { entry, lease: 'none' };
        return { entry, version, ...this.leases.take(operation, entry !== undefined) };
      }
      case 'renew':
        return this.leases.renew(operation);
      case 'commit': {
        const isRepeat = version === inspect(operation.packed.entry, { depth: null });
        const outcome = this.leases.commit(operation, version) || isRepeat;
        if (outcome) this.#store(key, operation.packed.entry);
        else if (operation.forced) this.entries.delete(key);
        if (outcome === true || operation.forced) announce({ keys: [key] });
        return outcome;
      }
      case 'release': {
        const outcome = this.leases.release(operation);
        if (outcome === 'awaited') announce({ released: [key] });
        return outcome !== false;
      }
    }
  }
}

function update(
  { action, by, packed, tags }: UpdateOperation,
  stored: Entry | undefined,
  write: (entry: Entry | undefined) => void,
): Outcome {
  let entry = isLive(stored, Date.now()) ? stored : undefined;
  if (entry?.extras?.tags && action !== 'take') {
    if (String(entry.extras.tags) !== String(tags?.stamps)) return { met: 'undecided', entry };
    if (!tags?.valid) entry = undefined;
  }
  if (!entry || action === 'take') write(packed?.entry);
  else if (action === 'increment' && typeof entry.value === 'number') {
    const total = entry.value + by;
    const isSafe = Math.abs(total) <= Number.MAX_SAFE_INTEGER;
    if (isSafe) write(createEntry(total, entry.expires, keptUntil(entry), entry.extras));
  }
  return { met: entry ? 'live' : 'absent', entry };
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
  readonly tracking: FakeTracking | undefined;
  readonly #server: FakeServer;
  readonly #plain: boolean;
  /** What the subscription has yet to tell the cache, in order. */
  readonly #inbox: ((listener: BusListener) => void)[] = [];
  /** With tracking, replies and reports share a connection, and so keep their order. */
  readonly #line: (() => void)[] = [];
  #listener: BusListener | undefined;
  #subscribed = true;
  /** Counts the connections that have closed. */
  #drops = 0;

  constructor(server: FakeServer, plain: boolean, tracks: boolean) {
    this.#server = server;
    this.#plain = plain;
    if (!tracks) return;
    this.tracking = new FakeTracking(server, {
      call: (work) => this.#call(work),
      push: (report) => {
        const drops = this.#drops;
        this.#reply(() => drops === this.#drops && report());
      },
      tell: (text) => this.#listener?.message(text),
    });
  }

  receive(text: string): void {
    if (this.#subscribed && !this.tracking) this.#tell((listener) => listener.message(text));
  }

  /** Closes the connection under the commands that are on their way. The next dial works. */
  dropConnection(): void {
    this.#drops++;
    if (!this.tracking || !this.#subscribed) return void this.tracking?.forget();
    this.cutSubscription();
    this.#subscribeAgain();
  }

  cutSubscription(): void {
    if (this.tracking) this.#drops++;
    this.tracking?.forget();
    this.#subscribed = false;
    this.#inbox.length = 0;
    this.#tell((listener) => listener.down(new Error('cut')));
  }

  restore(): void {
    this.connected = true;
    this.refused = [];
    if (!this.#subscribed) this.#subscribeAgain();
  }

  #subscribeAgain(): void {
    this.#subscribed = true;
    this.#tell((listener) => {
      this.tracking?.reports.reset();
      listener.up();
    });
  }

  #reply(step: () => void): void {
    if (this.tracking) this.#line.push(step);
    this.#server.send(this.tracking ? () => this.#line.shift()?.() : step);
  }

  #tell(news: (listener: BusListener) => void): void {
    this.#inbox.push(news);
    this.#server.send(() => this.#listener && this.#inbox.shift()?.(this.#listener));
  }

  #call<T>(work: () => T, deadline?: Deadline): Promise<T> {
    return new Promise((resolve, reject) => {
      const [wasConnected, drops] = [this.connected, this.#drops];
      const isLost = () => !this.connected || drops !== this.#drops;
      const fail = () => {
        const cause = new Error('connection lost');
        if (this.#plain) reject(cause);
        else reject(wasConnected ? lostError(cause) : connectionError(cause));
      };
      this.roundTrips++;
      this.#server.send(() => {
        if (isLost()) return fail();
        if (deadline && deadline.left() <= 0) return reject(new TierError('TIER_TIMEOUT', 'late'));
        this.#server.report();
        const result = work();
        this.#reply(() => (isLost() ? fail() : resolve(result)));
        this.#server.report();
      });
    });
  }

  #createTier({ processId, broadcast }: TierContext): AsyncTier {
    const server = this.#server;
    const { tracking } = this;
    const full = !this.#plain;
    const announce = (notice: Notice) =>
      full && broadcast && server.publish(encodeMessage(processId, notice));
    const call = <T>(work: () => T, deadline?: Deadline) => this.#call(work, deadline);
    const apply = (operation: Operation): Outcome =>
      this.refused.includes(operation.type)
        ? new TierError('TIER_REFUSED', 'refused')
        : server.apply(operation, announce);
    // As on Redis, a scan is not atomic: other commands run between its steps.
    async function* sweep(selector: KeySelector, spared?: Spared): AsyncGenerator<string[]> {
      for (const beside of [true, false]) {
        const list = () => [
          ...server.leases.keys(beside),
          ...(beside ? [] : server.entries.keys()),
        ];
        const listed = await call(() => list().filter((key) => covers(selector, key)));
        yield [];
        const keys = listed.filter((key) => !spared?.(key));
        await call(() => {
          for (const key of keys) server.leases.delete(key, beside);
          if (!beside) for (const key of keys) server.entries.delete(key);
        });
        yield beside ? [] : keys;
      }
      await call(() => announce(selector === 'all' ? { clear: true } : { pattern: selector }));
    }
    return {
      kind: 'fake',
      sync: false,
      inProcess: false,
      ownsData: true,
      atomic: full,
      updates: full,
      leases: full,
      evictsByTtl: () => server.evictsByTtl,
      showsBytes: true,
      fenced: full,
      maxBatch: 100,
      defaultTtl: undefined,
      bus: full ? this.bus : undefined,
      pack: (_key, entry) => ({ entry, bytes: 0 }),
      read(keys) {
        const read = (key: string) => (tracking ? tracking.read(key) : server.stored(key)?.entry);
        const reading = () => call(() => keys.map(read));
        const noted = (results: ReadResult[]) => {
          tracking?.reports.read(keys, results);
          return results;
        };
        const send = tracking ? () => reading().then(noted) : reading;
        return send().catch((error) => (isConnectionLost(error) ? send() : Promise.reject(error)));
      },
      apply(operations, deadline) {
        const send = (batch: readonly Operation[]) => {
          const limit = full && batch.some(isFenced) ? deadline : undefined;
          if (!tracking) return call(() => batch.map(apply), limit);
          const wrote: string[] = [];
          const run = (each: Operation) => tracking.run(each, () => apply(each), wrote);
          return call(() => batch.map(run), limit).then((outcomes) => {
            tracking.reports.wrote(processId, wrote);
            return tracking.reports.applied(batch, outcomes);
          });
        };
        return send(operations).catch((error) => repeatAfter(error, operations, deadline, send));
      },
      missed: (key) => tracking?.reports.untracked(key),
      clear: (spared) => sweep('all', spared),
      deleteMatching: sweep,
      ping: () => call(() => undefined),
      close: async () => {},
    };
  }
}
