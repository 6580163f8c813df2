import { equal, ok } from 'node:assert/strict';
import { roleOf } from '../contenders/names.js';
import type { Benchmark } from '../harness/benchmark.js';
import { barChart } from '../harness/chart.js';
import { perSecond } from '../harness/loop.js';
import { count, duration, median, percent } from '../harness/numbers.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { judge, paceOf, panelOf, type RunRound, race, reportStandings } from '../harness/race.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create as createClient } from './client-worker.js';
import type { create as createServer, Framework } from './server-worker.js';

const CONTENDERS = ['tierkeep', 'apicache/readme', 'apicache/fastest', 'bare/send', 'bare/end'];
const WITHOUT_PEERS = ['tierkeep', 'bare/send', 'bare/headers'];
const FRAMEWORKS = [
  { framework: 'express', title: 'Express', chart: 'http', entrants: CONTENDERS },
  {
    framework: 'fastify',
    title: 'Fastify',
    chart: 'http-fastify',
    entrants: WITHOUT_PEERS,
  },
  { framework: 'hono', title: 'Hono', chart: 'http-hono', entrants: WITHOUT_PEERS },
] as const;
const CONNECTIONS = 32;
const FULL_PACE = { rounds: 21, ms: 500 };

/** The server's side of one round. */
interface Effort {
  contender: string;
  cpuPerRequest: number;
  busy: number;
  handled: number;
}

async function enter(
  testbed: Testbed,
  client: Worker<typeof createClient>,
  framework: Framework,
  contender: string,
  efforts: Effort[],
): Promise<RunRound> {
  const server = await testbed.worker<typeof createServer>('http/server-worker', {
    framework,
    contender,
  });
  const { url, body } = await server.call('route');
  equal(await (await fetch(url)).text(), body);

  return async (ms) => {
    const before = await server.call('usage');
    const round = await client.call('run', url, body, ms);
    const { handled, cpu } = await server.call('usage');
    equal(round.wrong, 0, `${contender} gave ${round.wrong} failed or wrong responses.`);
    if (roleOf(contender) === 'bare') ok(handled - before.handled >= round.calls);
    else equal(handled, 1, `${contender} ran the handler ${handled} times.`);
    const used = cpu - before.cpu;
    efforts.push({ contender, handled, cpuPerRequest: used / round.calls, busy: used / round.ms });
    return perSecond(round);
  };
}

async function measure(
  bench: Parameters<Benchmark['run']>[0],
  { framework, title, chart, entrants }: (typeof FRAMEWORKS)[number],
): Promise<void> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, entrants);
  if (contenders.length === 0) return;
  const efforts: Effort[] = [];
  report.heading(`A cached 10 kB JSON route on ${title} (http)`);
  const standings = await withTestbed(bench, 'http', async (testbed) => {
    const client = await testbed.worker<typeof createClient>('http/client-worker', {
      connections: CONNECTIONS,
    });
    return race(contenders, paceOf(options, FULL_PACE), (each) =>
      enter(testbed, client, framework, each, efforts),
    );
  });
  reportStandings(report, standings);

  const servers = contenders.map((name) => {
    const [, ...measured] = efforts.filter(({ contender }) => contender === name);
    const value = median(measured.map(({ cpuPerRequest }) => cpuPerRequest));
    const busy = median(measured.map((effort) => effort.busy));
    return { name, value, text: duration(value), busy, handled: measured.at(-1)?.handled ?? 0 };
  });
  report.table(
    ['Server', 'CPU per request', 'Busy', 'Handler runs'],
    servers.map(({ name, text, busy, handled }) => [name, text, percent(busy), count(handled)]),
  );
  report.text(
    `autocannon keeps ${CONNECTIONS} connections busy and compares every body. A server that is`,
    'well under 100% busy was waiting for it, and is better judged by its CPU per request. "bare"',
    "answers with a ready buffer. Express's res.send computes an ETag for it, and res.end does not.",
    'bare/headers adds the four headers that a hit has.',
  );

  const contender = 'tierkeep';
  judge(report, chart, standings, { contender, ratio: 1.2 });
  for (const rival of ['bare/send', 'bare/end', 'bare/headers']) {
    judge(report, chart, standings, { contender, ratio: 0.9, rival });
  }
  report.chart(
    chart,
    barChart(
      `A cached 10 kB JSON route on ${title}`,
      '"bare" sends a ready buffer, with no cache.',
      [
        panelOf('Requests a second (higher is better)', standings),
        { title: 'Server CPU per request (lower is better)', bars: servers },
      ],
    ),
  );
}

export const http: Benchmark = {
  summary: 'a cached route in Express, Fastify and Hono, under load from a second process',
  workloads: FRAMEWORKS.map(({ framework }) => framework),
  contenders: [...CONTENDERS, 'bare/headers'],

  async run(bench) {
    for (const each of FRAMEWORKS) {
      if (wantsWorkload(bench.options, each.framework)) await measure(bench, each);
    }
  },
};
