import type { ZlibOptions } from 'node:zlib';
import { soon } from '../../support/timers.js';

/** Handing work to the thread pool costs more than doing this much on the spot. */
const INLINE_BYTES = 32 * 1024;
/** Half of Node's thread pool, so that DNS lookups and file reads still get a thread. */
const MAX_JOBS = 2;

let inlineBytes = 0;
let jobs = 0;
/** Each belongs to a round trip in flight, and the cache bounds those. */
const queued = new Set<() => void>();

/** Deflates or inflates. `size` is that of the plain text. */
export async function runZlib(
  direction: 'deflate' | 'inflate',
  input: string | Buffer,
  size: number,
  options: ZlibOptions,
): Promise<Buffer> {
  // Not an import: that would load zlib for everyone, and Jest refuses a dynamic one.
  const zlib = process.getBuiltinModule('node:zlib');
  // Each chunk of output costs an iteration of the event loop, which in a busy process is long.
  const settings = { ...options, chunkSize: size + zlib.constants.Z_MIN_CHUNK };
  if (mayRunInline(size)) return zlib[`${direction}Sync`](input, settings);
  if (jobs < MAX_JOBS) jobs++;
  else await new Promise<void>((start) => queued.add(start));
  try {
    return await new Promise((resolve, reject) => {
      zlib[direction](input, settings, (error, output) =>
        error ? reject(error) : resolve(output),
      );
    });
  } finally {
    startNext();
  }
}

/** The allowance covers a whole batch, so that many small values cannot add up to a stall. */
function mayRunInline(size: number): boolean {
  if (inlineBytes + size > INLINE_BYTES) return false;
  if (inlineBytes === 0) {
    soon(() => {
      inlineBytes = 0;
    });
  }
  inlineBytes += size;
  return true;
}

function startNext(): void {
  const [start] = queued;
  if (start === undefined) {
    jobs--;
  } else {
    queued.delete(start);
    start();
  }
}
