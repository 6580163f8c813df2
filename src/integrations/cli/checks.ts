import { newLife } from '../../stores/redis/connection/life.js';
import { probeKeyIn, savesSnapshots } from '../../stores/redis/connection/probe.js';
import type { Session } from '../../stores/redis/connection/session.js';
import { publish } from '../../stores/redis/publish.js';
import { checkRights } from '../../stores/redis/rights.js';
import { slotOf } from '../../stores/redis/slots.js';
import { connectTracked, NoTracking } from '../../stores/redis/tracking/connect.js';
import { ignore } from '../../support/errors.js';
import { withDeadline } from '../../support/timers.js';
import { PROBE_KEY } from '../../tier/keys.js';
import { encodeMessage } from '../../tier/message.js';
import { counted, durationOf, nameOf } from './output.js';
import { type RedisAccess, TIMEOUT } from './redis-access.js';
import { askIfAllowed, fieldsOf, onEachPrimary } from './server-info.js';

/** In ms. */
const SLOW_ROUND_TRIP = 20;
const LARGE_SKEW = 500;
const PINGS = 5;

export interface Finding {
  status: 'ok' | 'warn' | 'fail' | 'skip';
  detail: string;
  fix?: string;
}

export interface Check {
  readonly name: string;
  /** What to do if `run` rejects. */
  readonly fix: string;
  run(session: Session, redis: RedisAccess): Promise<Finding>;
}

const REACH = 'Check that every node is up, and can be reached from here.';

/** None of them changes data. The others are skipped if the first fails. */
export const CHECKS: readonly Check[] = [
  {
    name: 'connection',
    run: connection,
    fix: 'Check the host, port, user and password in the URL, and use rediss:// if the server needs TLS. For a private CA, set NODE_EXTRA_CA_CERTS.',
  },
  { name: 'topology', run: topology, fix: REACH },
  {
    name: 'rights',
    run: rights,
    fix: 'Allow what is named, with ACL SETUSER or in the console of your service.',
  },
  { name: 'scripts', run: scripts, fix: "Allow +eval and +evalsha on the namespace's keys." },
  {
    name: 'writes',
    run: writes,
    fix: 'Use the primary, and see that it has free memory, can save to disk and allows +set.',
  },
  {
    name: 'pub/sub',
    run: pubSub,
    fix: "Allow +publish and +subscribe on the namespace's channel, or give the caches a separate bus.",
  },
  { name: 'tracking', run: tracking, fix: REACH },
  { name: 'round trip', run: roundTrip, fix: REACH },
  { name: 'clock', run: clock, fix: REACH },
  { name: 'eviction', run: eviction, fix: REACH },
  { name: 'persistence', run: persistence, fix: REACH },
];

const ok = (detail: string): Finding => ({ status: 'ok', detail });
const warn = (detail: string, fix: string): Finding => ({ status: 'warn', detail, fix });
const fail = (detail: string, fix: string): Finding => ({ status: 'fail', detail, fix });

/** A primary that is likely to answer. */
const anyNode = (session: Session): string => session.reachable()[0] ?? '';

async function connection(session: Session): Promise<Finding> {
  const address = anyNode(session);
  // A server that wants a login accepts the connection, and refuses the first command.
  await askIfAllowed(session, address, ['PING']);
  const info = await fieldsOf(session, address, ['INFO', 'server']);
  if ((info.redis_mode ?? info.server_mode) === 'sentinel') {
    const fix = "Give the primary's URL. SENTINEL GET-MASTER-ADDR-BY-NAME tells its address.";
    return fail(`${address} is a sentinel, which holds no data.`, fix);
  }
  const version = info.valkey_version
    ? `Valkey ${info.valkey_version}`
    : `Redis ${info.redis_version ?? ''}`;
  return ok(`${version.trim()} at ${address}, database ${session.route.database}.`);
}

async function topology(session: Session): Promise<Finding> {
  const { clustered, sharded } = session.route;
  const nodes = await onEachPrimary(session, (address) =>
    fieldsOf(session, address, ['INFO', 'replication']),
  );
  if (clustered) {
    const { cluster_state } = await fieldsOf(session, anyNode(session), ['CLUSTER', 'INFO']);
    const detail = `A cluster of ${counted(nodes.length, 'primary', 'primaries')}: ${session.primaries().join(', ')}.`;
    if (cluster_state !== 'fail') return ok(detail);
    return fail(
      `${detail} Some slots are not served.`,
      'Find them with redis-cli --cluster check.',
    );
  }
  const [info] = nodes;
  if (info?.role === 'slave') {
    const fix = `Give the URL of its primary, ${info.master_host}:${info.master_port}.`;
    return fail('A replica, which takes no writes.', fix);
  }
  const replicas = info?.connected_slaves;
  const kind = sharded ? 'One endpoint in front of shards' : 'One server';
  return ok(
    replicas === undefined ? `${kind}.` : `${kind}, with ${counted(Number(replicas), 'replica')}.`,
  );
}

async function rights(session: Session, { keyspace }: RedisAccess): Promise<Finding> {
  await checkRights(session, keyspace, keyspace.channel(session.route.database));
  return ok(
    `The user may do all that a cache does in the namespace ${nameOf(keyspace.namespace)}.`,
  );
}

async function scripts(session: Session, { keyspace }: RedisAccess): Promise<Finding> {
  const key = keyspace.fullKey(PROBE_KEY);
  await session.send(slotOf(key), ['EVAL', 'return 1', '1', key]);
  const { publishInScripts, timeInScripts } = session.features;
  const detail = timeInScripts ? 'They run.' : 'They run, and do without TIME, which is refused.';
  if (publishInScripts) return ok(detail);
  return warn(
    `${detail} They may not publish, so a process that dies between a write and its message leaves old copies in the others.`,
    'Bound how long a copy lasts, with memoryStore({ maxTtl }).',
  );
}

/** A server that is full or read-only refuses a SET even of a key that it would not change. */
async function writes(session: Session, { keyspace }: RedisAccess): Promise<Finding> {
  const { route } = session;
  await onEachPrimary(session, async (address) => {
    const key = probeKeyIn(keyspace, (route.clustered && route.slotAt(address)) || 0);
    await session.send(slotOf(key), ['SET', key, '', 'XX']);
  });
  return ok('They are accepted.');
}

/** Sends a message that names no key, which every cache ignores. */
async function pubSub(session: Session, redis: RedisAccess): Promise<Finding> {
  const channel = redis.keyspace.channel(session.route.database);
  const listeners = await listenersOf(session, channel);
  const sent = encodeMessage(redis.processId, {});
  const echo = new Promise<void>((resolve, reject) => {
    redis.tier.bus.subscribe({
      up: () => void publish(session, channel, sent).catch(reject),
      down: reject,
      message: (text) => void (text === sent && resolve()),
    });
  });
  await withDeadline(echo, TIMEOUT, () => new Error(`A message on ${channel} did not come back.`));
  const detail = `A message on ${channel} came back.`;
  if (listeners === undefined) return ok(detail);
  if (listeners.count > 0 || listeners.otherChannels.length === 0) {
    return ok(`${detail} It has ${counted(listeners.count, 'other subscriber')}.`);
  }
  return warn(
    `${detail} No process listens to it, but some do to ${listeners.otherChannels.slice(0, 10).join(', ')}.`,
    'Those names are tierkeep:<database>:<namespace>. Check --namespace and the database in the URL. Processes with tracking do not listen.',
  );
}

async function listenersOf(session: Session, channel: string) {
  const ask = (...command: string[]) =>
    onEachPrimary(session, (address) => askIfAllowed(session, address, command));
  // A node that is down has been reported already.
  const counts = await ask('PUBSUB', 'NUMSUB', channel).catch(() => []);
  if (counts.length === 0 || !counts.every(Array.isArray)) return undefined;
  const channels = (await ask('PUBSUB', 'CHANNELS', 'tierkeep:*')).flat();
  return {
    count: (counts as [string, number][]).reduce((sum, [, count]) => sum + count, 0),
    otherChannels: [...new Set(channels)].filter((each) => each !== undefined && each !== channel),
  };
}

async function tracking(session: Session): Promise<Finding> {
  const life = newLife();
  const tryOn = async (address: string) =>
    connectTracked(await session.route.optionsAt(address), life, async () => {}, ignore);
  try {
    const silent = () => new Error('A connection with tracking was not answered.');
    await withDeadline(onEachPrimary(session, tryOn), TIMEOUT, silent);
    return ok('A redisStore with tracking: true would hear of writes by any program.');
  } catch (error) {
    if (!(error instanceof NoTracking)) throw error;
    const detail = `Not available (${error.message}). A redisStore with tracking: true would fall back on the broadcast.`;
    return { status: 'skip', detail };
  } finally {
    life.abort();
  }
}

async function roundTrip(session: Session): Promise<Finding> {
  const medians = await onEachPrimary(session, async (address) => {
    const times: number[] = [];
    while (times.length < PINGS) {
      const started = performance.now();
      // A refusal is an answer too.
      await askIfAllowed(session, address, ['PING']);
      times.push(performance.now() - started);
    }
    return times.sort((a, b) => a - b)[Math.floor(PINGS / 2)] ?? 0;
  });
  const slowest = Math.max(...medians);
  const detail = `${slowest.toFixed(1)} ms from this machine.`;
  if (slowest < SLOW_ROUND_TRIP) return ok(detail);
  return warn(
    `${detail} Each read that misses memory waits that long.`,
    'Run the service near Redis, with a memoryStore in front, and keep storeTimeout well above this.',
  );
}

async function clock(session: Session): Promise<Finding> {
  const skews = await onEachPrimary(session, async (address) => {
    const before = Date.now();
    const reply = await askIfAllowed(session, address, ['TIME']);
    if (!Array.isArray(reply)) return Number.NaN;
    const time = Number(reply[0]) * 1000 + Number(reply[1]) / 1000;
    // The server read its clock at some moment of the round trip, so only the rest is sure skew.
    return time - Math.min(Math.max(time, before), Date.now());
  });
  if (skews.some(Number.isNaN)) {
    return { status: 'skip', detail: 'The server does not tell its time.', fix: 'Allow +time.' };
  }
  const skew = skews.reduce((worst, each) => (Math.abs(each) > Math.abs(worst) ? each : worst));
  if (Math.abs(skew) < LARGE_SKEW)
    return ok(`This machine and Redis differ by ${durationOf(Math.abs(skew))}.`);
  return warn(
    `This machine is ${durationOf(Math.abs(skew))} ${skew > 0 ? 'behind' : 'ahead of'} Redis. Each process judges expiry by its own clock, so entries end early or late.`,
    'Run NTP on every host.',
  );
}

async function eviction(session: Session): Promise<Finding> {
  const findings = await onEachPrimary(session, async (address): Promise<Finding> => {
    const info = await fieldsOf(session, address, ['INFO', 'memory']);
    const { maxmemory, maxmemory_policy: policy = '' } = info;
    const usePolicy = 'CONFIG SET maxmemory-policy allkeys-lru';
    if (policy === '') {
      return {
        status: 'skip',
        detail: 'The server does not tell its policy.',
        fix: 'Allow +info.',
      };
    }
    if (maxmemory === '0') {
      return warn(
        'There is no maxmemory, so Redis grows until the host is out of memory.',
        `Set maxmemory, and ${usePolicy}.`,
      );
    }
    const detail = `${policy}, with ${info.used_memory_human} of ${info.maxmemory_human} used.`;
    if (policy.startsWith('allkeys')) return ok(detail);
    const effect =
      policy === 'noeviction'
        ? 'When it is full, nothing more is cached.'
        : 'When it is full, rate limits and leases are lost before entries with no TTL.';
    return warn(
      `${detail} ${effect}`,
      `${usePolicy}, if the server holds nothing but caches. Else give every entry a TTL.`,
    );
  });
  return findings.reduce((worst, each) => (worst.status === 'ok' ? each : worst));
}

async function persistence(session: Session): Promise<Finding> {
  const findings = await onEachPrimary(session, async (address): Promise<Finding> => {
    const info = await fieldsOf(session, address, ['INFO', 'persistence']);
    const save = await askIfAllowed(session, address, ['CONFIG', 'GET', 'save']);
    if (info.rdb_last_bgsave_status === 'err' || info.aof_last_write_status === 'err') {
      return warn(
        'Its last attempt to save to disk failed. By default Redis then refuses writes, with MISCONF.',
        "Free space or mend the rights in its folder, as Redis's log says. A server that is only a cache needs neither snapshots nor appendonly.",
      );
    }
    if (info.aof_enabled === '1') return ok('An append-only file keeps deletes through a crash.');
    if (info.aof_enabled === undefined || Object.values(save ?? {}).length === 0) {
      const fix = 'If it saves snapshots alone, deleted keys come back after a crash.';
      return { status: 'skip', detail: 'The server does not tell how it saves.', fix };
    }
    if (!savesSnapshots(save)) return ok('It saves nothing, so it restarts empty.');
    return warn(
      'It saves snapshots alone. After a crash it loads the last one, and keys that were deleted or invalidated since then come back.',
      'Set save "" on a server that is only a cache, or appendonly yes.',
    );
  });
  return findings.reduce((worst, each) => (worst.status === 'ok' ? each : worst));
}
