import { basename } from 'node:path';
import { loadTrace, TraceError } from '../../examples/replay/trace.js';
import { zipf } from '../../examples/replay/zipf.js';
import { count } from './numbers.js';
import { type Options, UsageError } from './options.js';

export interface Trace {
  readonly name: string;
  readonly keys: string[];
}

const ZIPF = { keys: 50_000, exponent: 0.9 };
const SCAN = { every: 20_000, length: 10_000 };

export const ZIPF_NOTE = `Zipf has ${count(ZIPF.keys)} keys and an exponent of ${ZIPF.exponent}.`;
export const SCAN_NOTE = `The scan is that load with ${count(SCAN.length)} keys that are read once after every ${count(SCAN.every)} requests.`;

/** The files of `--trace`, each under its name without extensions. */
export async function givenTraces({ traces }: Options): Promise<Trace[]> {
  const read = async (file: string) => ({
    name: basename(file).replace(/(\.txt)?(\.gz)?$/, ''),
    keys: await loadTrace(file),
  });
  return Promise.all(traces.map(read)).catch((error) => {
    throw error instanceof TraceError ? new UsageError(error.message) : error;
  });
}

export function zipfTrace({ quick }: Options): Trace {
  const next = zipf(ZIPF);
  const length = quick ? 30_000 : 300_000;
  return { name: 'Zipf', keys: Array.from({ length }, () => String(next())) };
}

export function scanTrace(options: Options): Trace {
  const keys = zipfTrace(options).keys.flatMap((key, index) =>
    index > 0 && index % SCAN.every === 0
      ? [...Array.from({ length: SCAN.length }, (_, n) => `scan:${index}:${n}`), key]
      : key,
  );
  return { name: 'Scan', keys };
}
