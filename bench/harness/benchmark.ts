import type { Options } from './options.js';
import type { Report } from './report.js';
import type { Trace } from './traces.js';

/** What every benchmark is given. */
export interface BenchContext {
  readonly options: Options;
  readonly report: Report;
  /** The files of `--trace`. */
  readonly traces: readonly Trace[];
}

export interface Benchmark {
  readonly summary: string;
  /** The names that `--workload` takes. */
  readonly workloads: readonly string[];
  /** The names that `--contender` takes. */
  readonly contenders: readonly string[];
  /** Throws a `UsageError` for options that it cannot use, before any benchmark has run. */
  validate?(options: Options): unknown;
  run(bench: BenchContext): Promise<void>;
}
