import { createHash } from 'node:crypto';
import { ignore, ValueError } from '../../support/errors.js';
import { withDeadline } from '../../support/timers.js';
import type { FunctionEntry, FunctionHandler } from './contracts.js';
import type { Entries, Rendered } from './entries.js';

/** How long a result may take to arrive, while the reads of its key wait. */
const MAX_BODY_TIME = 60_000;

interface Result extends Omit<FunctionEntry, 'value' | 'tags'> {
  body: Buffer;
}

/** A member of Next's `cacheHandlers`. Next puts the build into these keys itself. */
export function functionHandler(entries: () => Entries, maxBodyBytes: number): FunctionHandler {
  return {
    async get(key, softTags) {
      const found = await entries().read<Result>(keyOf(key), softTags);
      if (found === undefined) return undefined;
      const { body, revalidate, ...times } = found.data;
      const value = new ReadableStream<Uint8Array>({
        start(controller) {
          // A copy, since its reader may take the bytes over.
          controller.enqueue(new Uint8Array(body));
          controller.close();
        },
      });
      return {
        ...times,
        value,
        tags: [...found.tags],
        revalidate: found.isStale ? -1 : revalidate,
      };
    },

    async set(key, pendingEntry) {
      await entries().write(keyOf(key), () => collect(pendingEntry, maxBodyBytes));
    },

    // Each `get` reads the log, and judges the soft tags too. Infinity tells Next so.
    async refreshTags() {},
    getExpiration: async () => Infinity,

    async updateTags(tags, durations) {
      await entries().revalidate(tags, durations);
    },
  };
}

/** Next's key holds the function's arguments, which may be long or private. */
function keyOf(key: string): string {
  return `function:${createHash('sha256').update(key, 'utf16le').digest('base64url')}`;
}

/** Gives undefined for a result that fails or never ends, which Next has seen for itself. */
async function collect(
  pendingEntry: Promise<FunctionEntry>,
  maxBytes: number,
): Promise<Rendered<Result> | undefined> {
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  const read = async (): Promise<Rendered<Result>> => {
    const { value, tags, timestamp, stale, revalidate, expire } = await pendingEntry;
    reader = value.getReader();
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    for (let step = await reader.read(); !step.done; step = await reader.read()) {
      bytes += step.value.byteLength;
      if (bytes > maxBytes) throw tooLarge(maxBytes);
      chunks.push(step.value);
    }
    const data = { body: Buffer.concat(chunks), timestamp, stale, revalidate, expire };
    return { data, tags: [...tags], began: timestamp, expire };
  };
  try {
    return await withDeadline(read(), MAX_BODY_TIME, () => new Error('The result never ended.'));
  } catch (error) {
    reader?.cancel().catch(ignore);
    if (error instanceof ValueError) throw error;
    return undefined;
  }
}

function tooLarge(maxBytes: number): ValueError {
  return new ValueError(
    'VALUE_TOO_LARGE',
    `The result of a 'use cache' function is past ${maxBytes} bytes. Raise maxBodyBytes, or cache less.`,
  );
}
