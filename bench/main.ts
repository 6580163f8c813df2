import { compress } from './compress/index.js';
import { conditions } from './conditions/index.js';
import { fleet } from './fleet/index.js';
import type { Benchmark } from './harness/benchmark.js';
import { describeMachine } from './harness/machine.js';
import {
  chooseContenders,
  FLAGS,
  isNamed,
  type Options,
  readCommandLine,
  UsageError,
  wantsWorkload,
} from './harness/options.js';
import { Report } from './harness/report.js';
import { givenTraces } from './harness/traces.js';
import { hitRatio } from './hit-ratio/index.js';
import { http } from './http/index.js';
import { httpRules } from './http-rules/index.js';
import { limiter } from './limiter/index.js';
import { loader } from './loader/index.js';
import { memory } from './memory/index.js';
import { outage } from './outage/index.js';
import { service } from './service/index.js';
import { soak } from './soak/index.js';
import { speed } from './speed/index.js';
import { sqliteBus } from './sqlite-bus/index.js';

const BENCHMARKS = new Map<string, Benchmark>(
  Object.entries({
    speed,
    service,
    conditions,
    outage,
    fleet,
    'sqlite-bus': sqliteBus,
    loader,
    limiter,
    http,
    'http-rules': httpRules,
    'hit-ratio': hitRatio,
    memory,
    compress,
    soak,
  }),
);

/** One takes minutes, and the other installs a test suite from the registry. */
const ONLY_BY_NAME = ['soak', 'http-rules'];

function usage(): string {
  const lines = [...BENCHMARKS].flatMap(([name, { summary, workloads }]) => [
    `  ${name.padEnd(12)}${summary}`,
    ...(workloads.length > 0 ? [`${' '.repeat(16)}workloads: ${workloads.join(', ')}`] : []),
  ]);
  const all = `  ${'all'.padEnd(12)}every one but ${ONLY_BY_NAME.join(' and ')}`;
  return ['npm run bench -- [NAME...] [flags]', '', ...lines, all, FLAGS].join('\n');
}

function unknown(kind: string, name: string, known: Iterable<string>): UsageError {
  const choices = [...new Set(known)].join(', ') || 'none here';
  return new UsageError(`There is no ${kind} "${name}". Choices: ${choices}.`);
}

function choose(names: readonly string[], options: Options): Benchmark[] {
  const every = [...BENCHMARKS.keys()].filter((name) => !ONLY_BY_NAME.includes(name));
  const chosen = (names.length === 0 ? ['speed'] : names)
    .flatMap((name) => (name === 'all' ? every : name))
    .map((name) => {
      const benchmark = BENCHMARKS.get(name);
      if (!benchmark) throw unknown('benchmark', name, [...BENCHMARKS.keys(), 'all']);
      return benchmark;
    });

  const workloads = chosen.flatMap((benchmark) => benchmark.workloads);
  for (const name of options.workloads) {
    if (!workloads.includes(name)) throw unknown('workload', name, workloads);
  }
  const contenders = chosen.flatMap((benchmark) => benchmark.contenders);
  for (const filter of options.contenders) {
    const isKnown = contenders.some((name) => isNamed(name, filter));
    if (!isKnown) throw unknown('contender', filter, contenders);
  }
  return chosen.filter(
    (benchmark) =>
      chooseContenders(options, benchmark.contenders).length > 0 &&
      (options.workloads.length === 0 ||
        benchmark.workloads.some((name) => wantsWorkload(options, name))),
  );
}

async function main(): Promise<number> {
  const { names, help, options } = readCommandLine(process.argv.slice(2));
  if (help) {
    console.log(usage());
    return 0;
  }
  const chosen = choose(names, options);
  for (const benchmark of chosen) benchmark.validate?.(options);
  const traces = await givenTraces(options);
  const report = new Report(options.chartFolder);
  describeMachine(report, options);
  if (options.quick)
    report.text('This is a quick run. Its counts hold, and its times mean little.');
  for (const benchmark of chosen) await benchmark.run({ options, report, traces });
  report.finish();
  return report.isViolated ? 1 : 0;
}

// Leaves through `exit`, whose handlers remove the compiled workers.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));

try {
  process.exitCode = await main();
} catch (error) {
  if (!(error instanceof UsageError)) throw error;
  console.error(`${error.message}\nSee npm run bench -- --help.`);
  process.exitCode = 2;
}
