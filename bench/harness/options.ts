import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

export const FLAGS = `
  --quick            a few seconds each: shows that a benchmark works, and measures nothing well
  --workload NAME    only this workload (repeatable)
  --contender NAME   only this library, or this set-up: cacheable/fastest, tierkeep/default (repeatable)
  --cell LABELS      only the cells of conditions with these labels: pool,50ms,blocked (repeatable)
  --rounds N         how many measured rounds
  --seconds N        the length of a round, an outage or the soak
  --trace FILE       one key a line, gzipped or not, for loader and hit-ratio (repeatable)
  --profile          write CPU profiles of tierkeep here, and list its hottest functions
  --v8-defaults      leave V8's heap settings alone in the races that stay in memory
  --charts           write SVG charts to docs/charts
  --charts-to DIR    write them there instead`;

export interface Options {
  readonly quick: boolean;
  readonly workloads: readonly string[];
  readonly contenders: readonly string[];
  readonly cells: readonly string[];
  readonly rounds: number | undefined;
  readonly seconds: number | undefined;
  readonly traces: readonly string[];
  readonly profile: boolean;
  readonly v8Defaults: boolean;
  readonly chartFolder: string | undefined;
}

/** A mistake on the command line, which is shown without a stack. */
export class UsageError extends Error {}

const CHART_FOLDER = fileURLToPath(new URL('../../docs/charts', import.meta.url));

function parse(args: string[]) {
  try {
    return parseArgs({
      args,
      allowPositionals: true,
      options: {
        help: { type: 'boolean', default: false },
        quick: { type: 'boolean', default: false },
        workload: { type: 'string', multiple: true, default: [] },
        contender: { type: 'string', multiple: true, default: [] },
        cell: { type: 'string', multiple: true, default: [] },
        rounds: { type: 'string' },
        seconds: { type: 'string' },
        trace: { type: 'string', multiple: true, default: [] },
        profile: { type: 'boolean', default: false },
        'v8-defaults': { type: 'boolean', default: false },
        charts: { type: 'boolean', default: false },
        'charts-to': { type: 'string' },
      },
    });
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

function positive(text: string | undefined, flag: string, whole: boolean): number | undefined {
  if (text === undefined) return undefined;
  const value = Number(text);
  if (value > 0 && (whole ? Number.isInteger(value) : Number.isFinite(value))) return value;
  throw new UsageError(`${flag} takes a ${whole ? 'whole ' : ''}number above 0, not "${text}".`);
}

export function readCommandLine(args: string[]) {
  const { values, positionals } = parse(args);
  const options: Options = {
    quick: values.quick,
    workloads: values.workload,
    contenders: values.contender,
    cells: values.cell,
    rounds: positive(values.rounds, '--rounds', true),
    seconds: positive(values.seconds, '--seconds', false),
    traces: values.trace,
    profile: values.profile,
    v8Defaults: values['v8-defaults'],
    chartFolder: values['charts-to'] ?? (values.charts ? CHART_FOLDER : undefined),
  };
  return { names: positionals, help: values.help, options };
}

export function wantsWorkload({ workloads }: Options, name: string): boolean {
  return workloads.length === 0 || workloads.includes(name);
}

/** A filter is a whole name or a library. `library/default` is the one with no set-up in its name. */
export function isNamed(name: string, filter: string): boolean {
  return name === filter || name.startsWith(`${filter}/`) || filter === `${name}/default`;
}

export function chooseContenders<Name extends string>(
  { contenders }: Options,
  names: readonly Name[],
): Name[] {
  return names.filter(
    (name) => contenders.length === 0 || contenders.some((filter) => isNamed(name, filter)),
  );
}
