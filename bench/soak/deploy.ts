// The soak's load through planned events: restarts, a failover and a resharding.
import { ok } from 'node:assert/strict';
import { createClient } from '@keyv/redis';
import { pause, until } from '../../test/support/async.js';
import type { RedisServer } from '../../test/support/servers.js';
import type { BenchContext } from '../harness/benchmark.js';
import { count, duration, sumOf } from '../harness/numbers.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { audit, isHealthy, MAX_WAIT, type Member, PROCESSES } from './audit.js';
import { EVENTS, type PlannedEvent, type Span } from './events.js';
import { GONE, LEDGER } from './ledger.js';
import type { create } from './worker.js';

/** The time that a process gets to hear of a promotion, and to ask a sentinel about it, in ms. */
const TIME_TO_HEAR = 100;
/** A lease's turn lasts this long, so its deadline shows when it was taken. */
const LEASE_TTL = 3000;

async function measure(testbed: Testbed, event: PlannedEvent, ms: number, rounds: number) {
  const [stage, origin] = await Promise.all([event.stage(testbed), testbed.redis()]);
  const join = (member: number) =>
    testbed.worker<typeof create>('soak/worker', {
      contender: 'tierkeep',
      url: stage.target,
      directUrl: stage.target,
      originUrl: origin.url,
      member,
      members: PROCESSES,
      keepsLedger: true,
    });
  const fleet = await Promise.all(Array.from({ length: PROCESSES }, (_, member) => join(member)));
  const totals: Awaited<ReturnType<Awaited<ReturnType<typeof create>>['totals']>>[] = [];
  let lingering = 0;
  const retire = async (member: Member) => {
    const leaving = member.call('left');
    // Calls are read in order, so the process has the first when it answers this one.
    await member.call('isHealthy');
    const [own, hasExited] = await Promise.all([leaving, member.terminate(MAX_WAIT)]);
    totals.push(own);
    if (!hasExited) lingering++;
  };
  const restartAll = async () => {
    for (let turn = 0; turn < rounds * PROCESSES; turn++) {
      const at = turn % PROCESSES;
      await retire(fleet[at] as Member);
      fleet[at] = await join(at);
      await fleet[at]?.call('start');
      await pause(ms / rounds / PROCESSES);
    }
  };

  await Promise.all(fleet.map((member) => member.call('start')));
  await pause(ms / 2);
  const span = await stage.happen(restartAll);
  await pause(ms / 2);
  await Promise.all(fleet.map((member) => member.call('stop')));
  const recovered = await until(() => isHealthy(fleet), MAX_WAIT).catch(() => false);

  const ledger = await readLedger(origin);
  const isRedisOwn = (time = 0) => span !== undefined && isWithin(time, span);
  const excused = [...ledger.keys()].filter((key) => isRedisOwn(ledger.get(key)));
  const { stale, cached } = await audit(fleet, excused);
  await Promise.all(fleet.map(retire));

  const stored = await readAll(stage.primaries());
  const deletes = [...ledger].filter(([key]) => key.startsWith(GONE));
  const lost = deletes.filter(([key]) => stored.has(`tierkeep::${key}`));
  const leases = [...stored].filter(([, text]) => !('value' in JSON.parse(text)));
  const takenAt = (text: string) => Number(/(\d+)"}}$/.exec(text)?.[1]) - LEASE_TTL;
  return {
    name: event.name,
    span,
    totals,
    lingering,
    recovered,
    stale,
    audited: cached.length,
    deletes: deletes.length,
    lostByRedis: lost.filter(([, time]) => isRedisOwn(time)).length,
    lost: lost.filter(([, time]) => !isRedisOwn(time)).length,
    litter: leases.filter(([, text]) => !isRedisOwn(takenAt(text))).map(([key]) => key),
  };
}

function isWithin(time: number, [from, to]: Span): boolean {
  return time >= from && time <= to + TIME_TO_HEAR;
}

async function readLedger(origin: RedisServer): Promise<Map<string, number>> {
  const fields = await origin.command<string[]>('HGETALL', LEDGER);
  return new Map(fields.flatMap((key, at) => (at % 2 ? [] : [[key, Number(fields[at + 1])]])));
}

/** Every key of the servers, with its text. */
async function readAll(servers: readonly RedisServer[]): Promise<Map<string, string>> {
  const all = new Map<string, string>();
  for (const server of servers) {
    const client = await createClient({ url: server.url }).connect();
    const keys = await client.keys('*');
    const texts = await Promise.all(keys.map((key) => client.get(key)));
    client.destroy();
    for (const [at, text] of texts.entries()) if (text !== null) all.set(keys[at] as string, text);
  }
  return all;
}

export async function runDeploy(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const [ms, rounds] = options.quick ? [2000, 1] : [20_000, 4];
  report.heading('Load through planned events (soak, deploy)');
  const results = [];
  for (const event of EVENTS) {
    results.push(await withTestbed(bench, 'soak', (bed) => measure(bed, event, ms, rounds)));
  }
  report.table(
    [
      'Event',
      'Reads',
      'Deletes',
      'Lost by Redis',
      'Lost beyond that',
      'Audited',
      'Stale',
      'Keys left',
    ],
    results.map((each) => [
      each.name,
      ...[sumOf(each.totals, 'reads'), each.deletes, each.lostByRedis, each.lost].map(count),
      ...[each.audited, each.stale.length, each.litter.length].map(count),
    ]),
  );
  for (const { name, span, stale, litter, totals, deletes, audited } of results) {
    ok(deletes > 0 && audited > 0, `Nothing was deleted or cached through ${name}.`);
    if (span)
      report.text(`The sentinel took ${duration(span[1] - span[0])} to announce its promotion.`);
    const problems = totals
      .flatMap((each) => each.problems)
      .filter((text) => !(span && text.startsWith('old')));
    for (const text of [...stale, ...litter, ...problems].slice(0, 10))
      report.text(`- ${name}: ${text}`);
  }

  const totals = results.flatMap((each) => each.totals);
  // After a failover a process may read what Redis has put back.
  const lossless = results.flatMap((each) => (each.span ? [] : each.totals));
  report.none('deploy: deletes lost beyond what Redis loses', sumOf(results, 'lost'));
  report.none('deploy: stale entries', results.flatMap(({ stale }) => stale).length);
  report.none(
    'deploy: keys left but entries and tokens',
    results.flatMap(({ litter }) => litter).length,
  );
  report.none('deploy: failed reads', sumOf(totals, 'failed'));
  report.none("deploy: reads older than the process's own write", sumOf(lossless, 'old'));
  report.none('deploy: calls that hung', sumOf(totals, 'hung'));
  report.none('deploy: unhandled rejections', sumOf(totals, 'unhandled'));
  report.none('deploy: processes that did not exit', sumOf(results, 'lingering'));
  report.none('deploy: events with no recovery', results.filter((each) => !each.recovered).length);
}
