import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { type Cache, createCache, memoryStore } from 'tierkeep';
import { type RedisTarget, redisStore } from 'tierkeep/redis';
import { openOrigin, pick, type Versioned } from '../harness/origin.js';
import { liveBytes, serve } from '../harness/serve.js';
import { type Group, groups, openCatalog, peek } from './catalog.js';
import { GONE, LEDGER } from './ledger.js';

interface Config {
  contender: string;
  /** Through this process's own link. */
  url: RedisTarget;
  /** Past the link. */
  directUrl: RedisTarget;
  originUrl: string;
  member: number;
  members: number;
  keepsLedger?: boolean;
}

const READERS = 16;
const MEMORY_ENTRIES = 2000;
/** A call that is still waiting this long after the load was stopped has hung. */
const HANG = 15_000;
const MAX_PROBLEMS = 10;
/** How many keys are set between the set and the delete of one. */
const DELETE_LAG = 100;

async function open(...stores: ReturnType<typeof redisStore>[]): Promise<Cache> {
  const cache = createCache({ stores });
  await cache.ready();
  return cache;
}

export async function create(config: Config) {
  const cache = await open(memoryStore({ max: MEMORY_ENTRIES }), redisStore(config.url));
  const origin = await openOrigin(config.originUrl);
  const catalog = openCatalog(cache, origin);
  // One writer per key. Two could set their versions in the wrong order, whatever the cache does.
  const own = groups.filter(({ index }) => index % config.members === config.member);
  const written = new Map<string, number>();
  const counts = { reads: 0, writes: 0, failed: 0, old: 0, rejected: 0, unhandled: 0, hung: 0 };
  const problems: string[] = [];
  let slowest = 0;
  let outages = 0;
  let passers = 0;
  let goners = 0;
  let isRunning = false;
  const loops = new Set<Promise<void>>();

  function note(kind: keyof typeof counts, problem: unknown): void {
    counts[kind]++;
    if (problems.length < MAX_PROBLEMS) problems.push(`${kind}: ${problem}`);
  }
  process.on('unhandledRejection', (reason) => note('unhandled', reason));
  cache.on('tierDown', () => outages++);

  async function read(key: string, ask: () => Promise<Versioned | undefined>) {
    const floor = written.get(key) ?? 0;
    const start = performance.now();
    try {
      const row = await ask();
      if (row?.key !== key) throw new Error(`It gave ${JSON.stringify(row)}.`);
      if (row.version < floor) note('old', `${key} gave version ${row.version} after ${floor}`);
    } catch (error) {
      note('failed', `${key}: ${error}`);
    }
    counts.reads++;
    slowest = Math.max(slowest, performance.now() - start);
  }

  function readAny(): Promise<void> {
    if (Math.random() < 0.05) {
      // Keys that are read once keep the memory tier evicting, and show a leak per key.
      const key = `passing:${process.pid}:${passers++}`;
      return read(key, () => cache.wrap(key, () => origin.load(key), '2s'));
    }
    const group = pick(groups);
    const key = pick(group.keys);
    return read(key, () => catalog.read(group, key));
  }

  async function write(group: Group): Promise<void> {
    const key = pick(group.keys);
    try {
      const rows = await catalog.write(group, key);
      for (const row of rows) written.set(row.key, row.version);
      if (config.keepsLedger) await Promise.all(rows.map((row) => origin.note(LEDGER, row.key)));
    } catch (error) {
      note('rejected', `${key}: ${error}`);
    }
    counts.writes++;
    await read(key, () => catalog.read(group, key));
  }

  async function setAndDelete(): Promise<void> {
    const keyAt = (at: number) => `${GONE}${process.pid}:${at}`;
    await cache.set(keyAt(++goners), 1, '10m');
    const key = keyAt(goners - DELETE_LAG);
    if (goners > DELETE_LAG && (await cache.del(key))) await origin.note(LEDGER, key);
  }

  async function endLoops(): Promise<void> {
    isRunning = false;
    const deadline = performance.now() + HANG;
    while (loops.size > 0 && performance.now() < deadline) await pause(10);
    counts.hung += loops.size;
    loops.clear();
  }

  // The cache is disconnected under the calls in flight, and the steps that have begun go on.
  const left = once(process, 'SIGTERM').then(async () => {
    await Promise.all([cache.disconnect(), endLoops()]);
    await origin.close();
    process.channel?.unref();
  });

  function repeat(step: () => Promise<void>, interval: number): void {
    const loop = (async () => {
      while (isRunning) {
        await step();
        await pause(interval);
      }
    })().finally(() => loops.delete(loop));
    loops.add(loop);
  }

  /** It loads nothing: storing a value would also drop the stale copies of the other processes. */
  async function audit(subject: Cache, excused: string[]) {
    const stale: string[] = [];
    const cached: Group['kind'][] = [];
    const checks = groups.map(async (group) => {
      for (const { key, version } of await origin.read([...group.keys])) {
        const row = await peek(subject, group, key);
        if (row === undefined || excused.includes(key)) continue;
        cached.push(group.kind);
        if (row.version !== version) stale.push(`${key} is ${row.version}, not ${version}`);
      }
    });
    await Promise.all(checks);
    return { stale, cached };
  }

  const totals = () => ({ ...counts, outages, problems });
  return {
    start() {
      slowest = 0;
      isRunning = true;
      for (let reader = 0; reader < READERS; reader++) repeat(readAny, 2);
      if (config.keepsLedger) repeat(setAndDelete, 2);
      for (const kind of new Set(own.map((group) => group.kind))) {
        const ofKind = own.filter((group) => group.kind === kind);
        // In rotation, so that even a short run writes to every group.
        let next = 0;
        repeat(() => write(ofKind[next++ % ofKind.length] as Group), kind === 'page' ? 40 : 20);
      }
    },

    /** Gives the time of the slowest read since `start`. */
    async stop() {
      await endLoops();
      return slowest;
    },

    isHealthy() {
      const { status, tiers, bus } = cache.health();
      const isIdle = tiers.every((tier) => tier.pendingWrites + tier.pendingRepairs === 0);
      return status === 'up' && bus?.state === 'up' && isIdle;
    },

    audit: (excused: string[]) => audit(cache, excused),

    /** Through a new cache with no memory tier, which could hide a stale entry in Redis. */
    async auditRedis(excused: string[]) {
      const direct = await open(redisStore(config.directUrl));
      return audit(direct, excused).finally(() => direct.disconnect());
    },

    liveBytes,
    totals,
    /** The totals, once the process has had SIGTERM and has ended its work. */
    left: () => left.then(totals),
  };
}

serve(create);
