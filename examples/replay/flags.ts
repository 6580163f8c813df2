import { parseArgs } from 'node:util';

const DEFAULT_MAX = 2000;
/** The most that a memory store takes. */
const LARGEST_MAX = 8_000_000;

export const USAGE = `Usage: npm start -- [--trace FILE [--column C | --field F]] [--max N]

Replays requests against a SQLite database, with and without the cache.

  --trace FILE   one request a line, gzipped or not (default: generated Zipf traffic)
  --column C     the column of a CSV, a TSV or a log that holds the key: a number
                 from 1, or a name in the header (default: the whole line is the key)
  --delimiter D  what parts the columns: a character, "tab" or "space" (default:
                 found from the first lines)
  --field F      the field of JSON lines that holds the key, such as req.url
  --max N        how many entries the memory tier holds (default: ${DEFAULT_MAX})
  -h, --help     show this text

  npm start -- --trace requests.csv --column key
  npm start -- --trace access.log.gz --column 7
  npm start -- --trace app.jsonl --field req.url

With REDIS_URL set, Redis is the second tier. The run uses a namespace of its
own there, and removes its keys at the end.`;

export class UsageError extends Error {
  override name = 'UsageError';
}

export interface Flags {
  help: boolean;
  trace: string | undefined;
  column: string | undefined;
  delimiter: string | undefined;
  field: string | undefined;
  max: number;
}

export function parseFlags(args: string[]): Flags {
  const { help = false, trace, column, delimiter, field, max = `${DEFAULT_MAX}` } = valuesOf(args);
  if (trace === '') throw new UsageError('--trace needs the name of a file.');
  if (column !== undefined && /^(0*|-\d+)$/.test(column.trim())) {
    throw new UsageError(`--column must be a number from 1 or a name, not "${column}".`);
  }
  if (field === '') throw new UsageError('--field needs the name of a field.');
  if (column !== undefined && field !== undefined) {
    throw new UsageError('Give --column for a table or --field for JSON lines, not both.');
  }
  if ((column ?? field) !== undefined && trace === undefined) {
    throw new UsageError('--column and --field need a --trace.');
  }
  if (delimiter !== undefined && column === undefined) {
    throw new UsageError('--delimiter needs a --column.');
  }
  if (!/^\d+$/.test(max) || Number(max) < 1 || Number(max) > LARGEST_MAX) {
    throw new UsageError(`--max must be a whole number from 1 to ${LARGEST_MAX}, not "${max}".`);
  }
  return { help, trace, column, delimiter: delimiterOf(delimiter), field, max: Number(max) };
}

function delimiterOf(text: string | undefined): string | undefined {
  if (text === 'tab' || text === '\\t') return '\t';
  if (text === 'space') return ' ';
  if (text === undefined || /^[^"\r\n]$/.test(text)) return text;
  throw new UsageError(`--delimiter must be one character, "tab" or "space", not "${text}".`);
}

function valuesOf(args: string[]) {
  const options = {
    trace: { type: 'string' },
    column: { type: 'string' },
    delimiter: { type: 'string' },
    field: { type: 'string' },
    max: { type: 'string' },
    help: { type: 'boolean', short: 'h' },
  } as const;
  try {
    return parseArgs({ args, options }).values;
  } catch (cause) {
    throw new UsageError((cause as Error).message, { cause });
  }
}
