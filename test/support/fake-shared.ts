// A shared tier with leases and a bus, in memory, behind a network whose every step the test takes.

import { TierError } from '../../src/support/errors.js';
import { ABILITIES } from '../../src/tier/abilities.js';
import type { Bus, BusListener } from '../../src/tier/bus.js';
import { createEntry, type Entry, isLive, keptUntil } from '../../src/tier/entry.js';
import { encodeMessage, type Notice } from '../../src/tier/message.js';
import type {
  LeaseOperation,
  Operation,
  Outcome,
  UpdateOperation,
} from '../../src/tier/operations.js';
import { covers, type KeySelector } from '../../src/tier/pattern.js';
import type { AsyncTier, Deadline, Spared, TierContext } from '../../src/tier/tier.js';
import { settle } from './async.js';
import { Keyv } from './keyv.js';

const FENCED = ['set', 'swap', 'update', 'acquire'];

export class FakeServer {
  readonly entries = new Map<string, { entry: Entry; version: string }>();
  /** Whose turn it is to load each key. */
  readonly leases = new Map<string, { token: string; until: number; awaited: boolean }>();
  /** As on Redis, a guard goes with the entry that carried it. */
  readonly guards = new Map<string, { name: string; version: string | undefined }>();
  readonly openUntil = new Map<string, number>();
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
    const write = (entry: Entry | undefined, skipPublish = false, keepsLeases = false): true => {
      const guard = this.#guardOf(key);
      this.#store(key, entry);
      if (guard && keepsLeases)
        this.guards.set(key, { ...guard, version: this.stored(key)?.version });
      if (!skipPublish && !keepsLeases) this.leases.delete(key);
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

  #store(key: string, entry: Entry | undefined): void {
    if (entry) this.entries.set(key, { entry, version: String(++this.#versions) });
    else this.entries.delete(key);
    this.guards.delete(key);
  }

  #guardOf(key: string) {
    const guard = this.guards.get(key);
    return guard?.version === this.stored(key)?.version ? guard : undefined;
  }

  #lease(operation: LeaseOperation, announce: (notice: Notice) => void): Outcome {
    const { key, token } = operation;
    const now = Date.now();
    const { entry, version } = this.stored(key) ?? {};
    const turn = now < (this.leases.get(key)?.until ?? 0) ? this.leases.get(key) : undefined;
    const own = turn?.token === token ? turn : undefined;
    const guard = this.#guardOf(key)?.name;
    switch (operation.type) {
      case 'acquire': {
        const { mode, ttl } = operation;
        if (entry && (mode === 'first' || mode === 'if-absent')) return { entry, lease: 'none' };
        if (turn && mode === 'first') return { entry, lease: 'busy' };
        const isOpen = mode !== 'first' && now < (this.openUntil.get(key) ?? 0);
        const takesTurn = mode === 'steal' || (!isOpen && !turn);
        if (turn && !takesTurn && !isOpen && mode !== 'share') {
          turn.awaited = true;
          return { entry, lease: 'busy', holder: turn.token };
        }
        if (takesTurn) this.leases.set(key, { token, until: now + ttl, awaited: mode === 'steal' });
        const name = mode === 'steal' ? token : (guard ?? token);
        this.guards.set(key, { name, version });
        return { entry, lease: takesTurn ? 'held' : 'shared', guard: name };
      }
      case 'renew':
        if (own) own.until = now + operation.ttl;
        return own !== undefined;
      case 'commit':
        if (!own && guard !== operation.guard) return false;
        this.#store(key, operation.packed.entry);
        this.leases.delete(key);
        if (!operation.hasTurn) this.openUntil.delete(key);
        if (own && !own.awaited && !operation.replaces) return 'filled';
        announce({ keys: [key] });
        return true;
      case 'release':
        if (!own && guard !== operation.guard) return false;
        if (operation.openFor > 0) this.openUntil.set(key, now + operation.openFor);
        if (own) this.leases.delete(key);
        if (own?.awaited) announce({ released: [key] });
        return true;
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

  #call<T>(work: () => T, deadline?: Deadline): Promise<T> {
    return new Promise((resolve, reject) => {
      const lost = () => reject(new Error('connection lost'));
      this.roundTrips++;
      this.#server.send(() => {
        if (!this.connected || (deadline && deadline.left() <= 0)) return lost();
        const result = work();
        this.#server.send(() => (this.connected ? resolve(result) : lost()));
      });
    });
  }

  #createTier({ processId, broadcast }: TierContext): AsyncTier {
    const server = this.#server;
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
      for (const tables of [[server.leases], [server.guards, server.entries]]) {
        const list = () => new Set(tables.flatMap((table) => [...table.keys()]));
        const listed = await call(() => [...list()].filter((key) => covers(selector, key)));
        yield [];
        const keys = listed.filter((key) => !spared?.(key));
        await call(() => tables.map((table) => keys.map((key) => table.delete(key))));
        yield tables.length > 1 ? keys : [];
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
      showsBytes: true,
      fenced: full,
      maxBatch: 100,
      defaultTtl: undefined,
      bus: full ? this.bus : undefined,
      pack: (_key, entry) => ({ entry, bytes: 0 }),
      read: (keys) => call(() => keys.map((key) => server.stored(key)?.entry)),
      apply(operations, deadline) {
        // As on Redis, deletes and commits may land late.
        const fenced = full && operations.some(({ type }) => FENCED.includes(type));
        return call(() => operations.map(apply), fenced ? deadline : undefined);
      },
      clear: (spared) => sweep('all', spared),
      deleteMatching: sweep,
      ping: () => call(() => undefined),
      close: async () => {},
    };
  }
}
