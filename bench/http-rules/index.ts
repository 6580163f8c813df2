import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import type { Benchmark } from '../harness/benchmark.js';
import { passes, type Results, SUITE, type Suite, type Test, withSuite } from './suite.js';

const TARGET = 130;

const isRequired = ({ kind = 'required' }: Test) => kind === 'required';

/** The suite's origin is the route behind `cacheResponse`, on a loopback port. */
async function runTierkeep(suite: Suite): Promise<Results> {
  const { default: express } = await import('express');
  const { createCache } = await import('tierkeep');
  const { cacheResponse } = await import('tierkeep/express');
  const cache = createCache();
  const app = express().use(cacheResponse(cache, { ttl: 'headers' }), suite.origin);
  const server = app.listen(0, '127.0.0.1');
  try {
    await once(server, 'listening');
    return await suite.run(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  } finally {
    server.close().closeAllConnections();
    await cache.disconnect();
  }
}

export const httpRules: Benchmark = {
  summary: "how many of the public HTTP caching tests ttl: 'headers' passes",
  workloads: [],
  contenders: ['tierkeep'],

  run: ({ report }) =>
    withSuite(async (suite) => {
      const { groups, squid } = suite;
      const ours = await runTierkeep(suite);
      const passed = (tests: readonly Test[], results: Results) =>
        tests.filter(({ id }) => passes(id, groups, results)).length;
      const row = (name: string, tests: readonly Test[]) => [
        name,
        ...[tests.length, passed(tests, ours), passed(tests, squid)].map(String),
      ];
      const required = groups.flatMap(({ tests }) => tests.filter(isRequired));
      const rows = groups
        .filter(({ tests }) => tests.some(isRequired))
        .map(({ id, tests }) => row(id, tests.filter(isRequired)));
      const missed = required.filter(({ id }) => !passes(id, groups, ours));
      const labels = missed.map(({ id, browser_only }) => (browser_only ? `${id} (browsers)` : id));

      report.heading('HTTP caching rules');
      report.text(
        `The required tests of ${SUITE}, against cacheResponse(cache, { ttl: 'headers' }).`,
        "Squid's results are those that the package ships.",
      );
      report.table(['group', 'required', 'tierkeep', 'Squid'], [...rows, row('all', required)]);
      report.text(`Not passed: ${labels.join(', ')}.`);
      const score = passed(required, ours);
      const measured = `${score} of ${required.length}`;
      report.target('required tests passed', `at least ${TARGET}`, measured, score >= TARGET);
    }),
};
