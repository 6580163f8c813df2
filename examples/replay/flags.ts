import { parseArgs } from 'node:util';

const DEFAULT_MAX = 2000;
/** The most that a memory store takes. */
const LARGEST_MAX = 8_000_000;

export const USAGE = `Usage: npm start -- [--trace FILE] [--max N]

Replays requests against a SQLite database, with and without the cache.

  --trace FILE  one key a line, gzipped or not (default: generated Zipf traffic)
  --max N       how many entries the memory tier holds (default: ${DEFAULT_MAX})
  -h, --help    show this text

With REDIS_URL set, Redis is the second tier. The run uses a namespace of its
own there, and removes its keys at the end.`;

export class UsageError extends Error {
  override name = 'UsageError';
}

export interface Flags {
  help: boolean;
  trace: string | undefined;
  max: number;
}

export function parseFlags(args: string[]): Flags {
  const { help = false, trace, max = `${DEFAULT_MAX}` } = valuesOf(args);
  if (trace === '') throw new UsageError('--trace needs the name of a file.');
  if (!/^\d+$/.test(max) || Number(max) < 1 || Number(max) > LARGEST_MAX) {
    throw new UsageError(`--max must be a whole number from 1 to ${LARGEST_MAX}, not "${max}".`);
  }
  return { help, trace, max: Number(max) };
}

function valuesOf(args: string[]) {
  const options = {
    trace: { type: 'string' },
    max: { type: 'string' },
    help: { type: 'boolean', short: 'h' },
  } as const;
  try {
    return parseArgs({ args, options }).values;
  } catch (cause) {
    throw new UsageError((cause as Error).message, { cause });
  }
}
