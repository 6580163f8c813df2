import { vi } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { deferred, settle } from '../../support/async.js';
import { FakeServer } from '../../support/fake-shared.js';
import { Keyv } from '../../support/keyv.js';
import { KEYS, PROCESSES, TAGS } from './steps.js';

const LOAD_FAILED = new Error('load failed');
const TTL = 6000;
const MODES = {
  plain: {},
  stale: { staleWhileRevalidate: '1m', staleIfError: '1m' },
  refresh: { refreshThreshold: TTL },
  nonBlocking: { nonBlocking: true },
  nested: {},
  leaseWait: { leaseWait: 250 },
};
/** Once every loader answers at once, no call may take longer: a lapsed turn, a poll and a timeout. */
const LONGEST_CALL = 8000;
const FEW_MINUTES = 180_000;
const LOCAL_TIERS = {
  large: () => [memoryStore({ max: 10 })],
  'one entry': () => [memoryStore({ max: 1 })],
  keyv: () => [new Keyv()],
  none: () => [],
};
/** Each waits for a step of the network, so other calls can come between it and its own. */
const HOOKS = [
  'beforeGet',
  'beforeSet',
  'beforeSetMany',
  'afterSet',
  'beforeDelete',
  'beforeClear',
];
/** An increment adds a power of two, so a value still shows the version of its last write. */
const COUNTED_FROM = 7;
const LAST_COUNTED_VERSION = 40;
const amountFor = (version) => 2 ** (version + COUNTED_FROM);
const versionOf = (value) =>
  value < amountFor(0) ? value : Math.floor(Math.log2(value)) - COUNTED_FROM;
const perKey = (make) => Object.fromEntries(KEYS.map((key) => [key, make()]));

/**
 * Several caches in front of an origin that keeps a version number per key. A write raises the
 * version and then tells a cache. Each read is held to the lowest version that the guarantees allow.
 */
class World {
  violations = [];
  server = new FakeServer();
  /** The bus, or the store behind the shared one. */
  secondServer = new FakeServer(this.server);
  origin = perKey(() => 1);
  /** The version that `expire` left each key at. Anything since the last real delete may be stale. */
  deleted = perKey(() => 1);
  /** Whether nothing has happened, since the last healing, that allows a second load of the key. */
  calm = perKey(() => true);
  /** Who has a write of the key that may yet land, and whether it carries a value. */
  writers = perKey(() => []);
  /** How many calls of `add` and `increment` have not ended. */
  updating = perKey(() => 0);
  setsInHooks = 0;
  /** G1: a store behind may have missed a set whose value the shared tier then lost. */
  mayComeBack = perKey(() => false);
  loads = [];
  unanswered = 0;
  faulty = false;
  hadFault = false;

  constructor({ layout, memory, maxRepairs, ttl, hooks }, options) {
    const plain = layout === 'a plain store and a bus';
    this.leased = !plain;
    this.hasHooks = hooks;
    this.hasStoreBehind = layout.startsWith('a store behind');
    this.tracks = layout.endsWith('tracking');
    this.guardsLoads = layout.startsWith('leases');
    this.start = () => {
      const client = this.server.connect(plain, this.tracks);
      const other = this.secondServer.connect(true);
      const stores = [...LOCAL_TIERS[memory](), client.store];
      if (this.hasStoreBehind) stores.push(other.store);
      const bus = layout.endsWith('a bus') ? other.bus : undefined;
      const cache = createCache({ stores, bus, maxRepairs, ttl, ...options });
      cache.on('error', () => {});
      for (const name of hooks ? HOOKS : []) {
        cache.onHook(name, async () => {
          const isWrite = name.startsWith('beforeSet');
          if (isWrite) this.setsInHooks++;
          await new Promise((resolve) => this.server.send(resolve));
          if (isWrite) this.setsInHooks--;
        });
      }
      return { clients: [client, other], cache, floor: perKey(() => ({ fresh: 1, stale: 1 })) };
    };
    this.processes = Array.from({ length: PROCESSES }, this.start);
  }

  wrap({ process, key, mode }) {
    const options = { tags: TAGS[key], ...MODES[mode] };
    // Where no lease guards a tier, a load is one more write with a value.
    if (!this.guardsLoads) this.writers[key].push({ process, valued: true });
    if (mode === 'leaseWait') this.calm[key] = false;
    const { cache } = this.processes[process];
    const inner = KEYS[KEYS.indexOf(key) + 1];
    const load = async (context) => {
      // G6: a call that reloads nothing does not look for the lease of an entry that has gone.
      const reloads = options.tags || mode === 'stale' || mode === 'refresh';
      const homes = [false, true].filter((beside) => this.server.leases.keys(beside).includes(key));
      if (!reloads && homes.length === 2) this.calm[key] = false;
      const version = this.load(key, context);
      if (mode !== 'nested' || !inner || cache !== this.processes[process].cache) return version;
      const nested = this.wrap({ process, key: inner, mode }).catch(() => {});
      return (await Promise.all([version, nested]))[0];
    };
    const answer = cache.wrap(key, load, options);
    this.check(process, key, answer, mode === 'stale' ? 'stale' : 'fresh');
    return answer;
  }

  /** It changes no value, so it must neither bring one back nor keep a forced load from landing. */
  touch({ process, key }) {
    // Without compare-and-swap it writes back the value that it read, as it does to a store behind.
    if (!this.guardsLoads) {
      if (this.writers[key].some((writer) => writer.process !== process)) return;
      this.writers[key].push({ process, valued: true });
    }
    this.calm[key] = false;
    this.await(this.processes[process].cache.touch(key, TTL), () => {});
  }

  flush({ process }) {
    const { cache } = this.processes[process];
    this.await(cache.flush(), () => {});
  }

  /** A process disconnects, with whatever writes it has not awaited, and a new one starts. */
  async redeploy({ process }) {
    const { cache } = this.processes[process];
    const hasForcedLoad = Object.values(this.writers)
      .flat()
      .some((writer) => writer.forced);
    // Repairs die with their process, and a forced load is not a write until it has a value.
    if (this.faulty || hasForcedLoad) return;
    // An update may yet be followed by a delete, which a closed cache would not carry out.
    if (KEYS.some((key) => this.updating[key] > 0)) return;
    this.calm = perKey(() => false);
    const closing = cache.disconnect();
    await this.server.drain();
    await closing;
    this.processes[process] = this.start();
  }

  get({ process, key }) {
    this.check(process, key, this.processes[process].cache.get(key), 'fresh');
  }

  check(process, key, answer, kind) {
    const floor = this.processes[process].floor[key][kind];
    this.await(answer, (value) => {
      const version = versionOf(value);
      if (version < floor)
        this.violations.push(`stale read: ${key} v${version} < v${floor} in ${process}`);
    });
  }

  await(promise, then, mayReject = false) {
    this.unanswered++;
    promise
      .then(then, (error) => {
        if (error !== LOAD_FAILED && !mayReject) this.violations.push(`rejected: ${error}`);
      })
      .finally(() => this.unanswered--);
  }

  load(key, context) {
    if (this.leased && this.calm[key] && this.loads.some((load) => load.key === key)) {
      this.violations.push(`second load: ${key}`);
    }
    const load = { key, context, version: this.origin[key], ...deferred() };
    this.loads.push(load);
    return load.promise;
  }

  write({ process, key, how, nonBlocking }) {
    const { cache, floor } = this.processes[process];
    const tagged = ['a:1', 'a:2'];
    const keys = { tags: tagged, prefix: tagged, clear: KEYS, mset: KEYS }[how] ?? [key];
    if (how === 'increment' && this.origin[key] >= LAST_COUNTED_VERSION) return;
    // Without compare-and-swap, `expire` writes back the value that it read.
    const rewrites = how === 'expire' && !this.leased;
    const valued = ['set', 'mset', 'add', 'increment', 'force'].includes(how) || rewrites;
    // No cache can order a value that one process writes against another's unrelated write.
    const rivals = keys
      .flatMap((each) => this.writers[each])
      .filter((each) => each.process !== process);
    if (rivals.some((rival) => rival.valued || rewrites)) return;
    // G1: an update takes its place after its hooks, and these three do not wait for one.
    const mayOvertake = this.hasHooks || ['clear', 'prefix', 'tags'].includes(how);
    if (mayOvertake && keys.some((each) => this.updating[each] > 0)) return;
    // A set that is in its hooks yields to a later set or delete, but nothing else waits for it.
    const yields = ['set', 'mset', 'del', 'prefix', 'clear'].includes(how);
    if (this.setsInHooks > 0 && !yields) return;

    const versions = keys.map((each) => ++this.origin[each]);
    for (const each of keys) {
      this.calm[each] = false;
      this.writers[each].push({ process, valued, sets: valued, forced: how === 'force' });
      if (how !== 'expire' && how !== 'force') this.deleted[each] = this.origin[each];
    }
    const mode = { nonBlocking };
    const options = { ...mode, tags: TAGS[key] };
    const items = keys.map((each, at) => ({ key: each, value: versions[at], tags: TAGS[each] }));
    // The origin has changed, so an update that leaves the old value has to be followed by a delete.
    const orDelete = async (update) => {
      this.updating[key]++;
      if (!(await update.catch(() => false))) await cache.del(key);
      this.updating[key]--;
    };
    const calls = {
      set: () => cache.set(key, versions[0], options),
      mset: () => cache.mset(items, mode),
      add: () => orDelete(cache.add(key, versions[0], options)),
      increment: () => orDelete(cache.increment(key, amountFor(versions[0]), options)),
      force: () => cache.wrap(key, () => this.origin[key], { ...options, forceRefresh: true }),
      del: () => cache.del(key, mode),
      take: () => cache.take(key).catch(() => cache.del(key)),
      expire: () => cache.expire(key),
      tags: () => cache.invalidateTags(['t'], mode),
      prefix: () => cache.deleteByPrefix('a:', mode),
      clear: () => cache.clear(mode),
    };
    this.await(calls[how](), () => {
      // Until a store behind has the write, others can copy its old value into the shared tier.
      if (this.hasStoreBehind && (nonBlocking || this.faulty)) return;
      keys.forEach((each, at) => {
        floor[each].fresh = Math.max(floor[each].fresh, versions[at]);
        if (how !== 'expire' && how !== 'force')
          floor[each].stale = Math.max(floor[each].stale, versions[at]);
      });
    });
  }

  /** As with redis-cli, which tells no cache and knows of no lease key. */
  deleteFromOutside({ key }) {
    const isReloading =
      this.server.leases.keys(true).includes(key) ||
      this.loads.some((load) => load.key === key && !this.server.leases.keys(false).includes(key));
    if (isReloading || this.writers[key].some(({ valued }) => valued)) return;
    this.deleted[key] = ++this.origin[key];
    this.calm[key] = false;
    this.server.entries.delete(key);
    this.server.leases.delete(key, false);
    this.server.report();
  }

  deliver({ choice }) {
    this.server.deliver(choice);
  }

  drain() {
    return this.server.drain();
  }

  finishLoad({ choice, ending }) {
    const [load] = this.loads.splice(choice % (this.loads.length || 1), 1);
    if (load === undefined) return;
    // After a load that stores nothing, others load side by side.
    if (ending !== 'value') this.calm[load.key] = false;
    if (ending === 'skipped') load.context.skip();
    if (ending === 'error') load.reject(LOAD_FAILED);
    else load.resolve(ending === 'undefined' ? undefined : load.version);
  }

  async wait({ ms }) {
    for (let left = ms; left > 0; left -= 250) {
      await this.server.drain();
      vi.advanceTimersByTime(250);
    }
  }

  fault({ process, what, second }) {
    const client = this.processes[process].clients[second ? 1 : 0];
    this.calm = perKey(() => false);
    this.faulty = this.hadFault = true;
    if (what === 'commands' || what === 'both') client.connected = false;
    const isCut =
      what === 'subscription' || what === 'both' || (what === 'commands' && client.tracking);
    if (isCut) client.cutSubscription();
    if (what === 'full') client.refused = ['set', 'commit', 'acquire'];
    if (what === 'readOnly') client.refused = ['set', 'commit', 'acquire', 'delete', 'swap'];
    if (what === 'stall') vi.advanceTimersByTime(500);
    if (this.hasStoreBehind && (what === 'evict' || what === 'restart')) {
      for (const key of KEYS) this.mayComeBack[key] ||= this.writers[key].some(({ sets }) => sets);
    }
    if (what === 'evict') this.server.entries.delete([...this.server.entries.keys()][process]);
    if (what === 'lapse') this.server.leases.lapse();
    if (what === 'blip') client.dropConnection();
    if (what === 'restart') {
      this.server.entries.clear();
      this.server.leases.clear();
      for (const each of this.server.clients) each.cutSubscription();
    }
  }

  /** Once the network is whole and quiet, every process must know of every write (G5, G7). */
  async heal() {
    for (const client of this.processes.flatMap(({ clients }) => clients)) client.restore();
    // With tracking, what Redis did not take lasts until the next heartbeat.
    await this.wait({ ms: this.tracks ? 2250 : 1250 });
    await this.server.drain();
    if (this.unanswered === 0 && (this.guardsLoads || this.loads.length === 0))
      this.writers = perKey(() => []);
    if (this.unanswered === 0) this.faulty = false;
    for (const { floor } of this.processes) {
      for (const key of KEYS) {
        if (this.mayComeBack[key] || this.writers[key].some(({ valued }) => valued)) continue;
        floor[key] = { fresh: this.origin[key], stale: this.deleted[key] };
      }
    }
    if (this.loads.length === 0 && this.unanswered === 0) this.calm = perKey(() => true);
  }

  async end() {
    await this.heal();
    await this.answerAll();
    await this.heal();
    for (let process = 0; process < PROCESSES; process++) {
      for (const key of KEYS) this.get({ process, key });
      for (const key of KEYS) this.wrap({ process, key, mode: 'stale' });
    }
    await this.answerAll();
    const closing = Promise.all(this.processes.map(({ cache }) => cache.disconnect()));
    await this.server.drain();
    await closing;
    // G12. A lease that a fault has left, or that is open for a second, runs out by itself.
    vi.advanceTimersByTime(this.hadFault ? FEW_MINUTES : 1000);
    if (this.server.leases.size > 0) this.violations.push('a lease was left behind');
    vi.clearAllTimers();
  }

  async answerAll() {
    const deadline = Date.now() + LONGEST_CALL;
    for (let round = 0; round < 100 && Date.now() <= deadline; round++) {
      await this.server.drain();
      if (this.unanswered === 0 && this.loads.length === 0) return;
      if (this.loads.length === 0) vi.advanceTimersByTime(250);
      while (this.loads.length > 0) this.finishLoad({ choice: 0, ending: 'value' });
    }
    this.violations.push('a call was not answered in time');
  }
}

/** Plays a history under a fake clock, and resolves to the guarantees that it broke. */
export async function play({ steps, ...setup }, options = {}) {
  const world = new World(setup, options);
  for (const step of steps) {
    // A `wrap` gives its answer, which a later step may have to bring about.
    const done = world[step.type](step);
    if (step.type !== 'wrap') await done;
    await settle();
  }
  await world.end();
  return world.violations;
}
