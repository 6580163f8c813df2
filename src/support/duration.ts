import { ArgumentError, show } from './errors.js';

/** Milliseconds, or text such as `'500ms'`, `'30s'`, `'5m'`, `'1.5h'`, `'7 days'` or `'60000'`. */
export type Duration = number | string;

const UNITS = new Map<string, number>(
  (
    [
      [1, ['', 'ms', 'millisecond', 'milliseconds']],
      [1000, ['s', 'sec', 'secs', 'second', 'seconds']],
      [60_000, ['m', 'min', 'mins', 'minute', 'minutes']],
      [3_600_000, ['h', 'hr', 'hrs', 'hour', 'hours']],
      [86_400_000, ['d', 'day', 'days']],
      [604_800_000, ['w', 'week', 'weeks']],
      [31_536_000_000, ['y', 'year', 'years']],
    ] as const
  ).flatMap(([size, names]) => names.map((name) => [name, size] as const)),
);

/** About 3,000 years. Anything longer counts as for ever, so timestamps stay exact integers. */
const LONGEST = 1e14;
const MAX_REMEMBERED = 256;
const remembered = new Map<string, number>();

/** Whole milliseconds, or `Infinity`. `name` is the option to blame in an error. */
export function parseDuration(value: unknown, name: string): number {
  const ms = typeof value === 'string' ? parseText(value) : value;
  if (typeof ms === 'number' && ms >= 0) return ms > LONGEST ? Infinity : Math.ceil(ms);
  throw new ArgumentError(
    'INVALID_DURATION',
    `${name} is ${show(value)}. Give milliseconds (0 or more) or text such as '30s' or '5m'.`,
  );
}

/** Like `parseDuration`, for a lifetime or a limit where 0 means none: that becomes `Infinity`. */
export function parseTtl(value: unknown, name: string): number {
  return parseDuration(value, name) || Infinity;
}

function parseText(text: string): number {
  const known = remembered.get(text);
  if (known !== undefined) return known;
  if (text.length > 64) return Number.NaN;
  if (text === 'Infinity') return Infinity;
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?|\.\d+) ?([a-z]*)$/.exec(text.trim()) ?? [];
  // 1.1 * 1000 is 1100.0000000000002, which must not round up to 1101.
  const ms = Number((Number(amount) * (UNITS.get(unit) ?? Number.NaN)).toPrecision(15));
  if (remembered.size >= MAX_REMEMBERED) remembered.clear();
  remembered.set(text, ms);
  return ms;
}
