import { ValueError } from '../../support/errors.js';
import { checkCount, checkOptions, invalidOption } from '../../support/validate.js';
import type { Entry } from '../../tier/entry.js';
import { parseJson, unreadable } from './parse.js';
import { runZlib } from './zlib.js';

/** A release that reads only version 1 takes such an entry for a miss. See docs/storage-format.md. */
const VERSION = 2;
const START = '{"deflated":"';
const DEFAULT_MIN_BYTES = 1024;
/** On JSON, the higher levels take several times as long for a few percent. */
const LEVEL = 3;
/** The default of the cache's `maxValueBytes`, for a store that is used as a plain Keyv. */
const DEFAULT_MAX_BYTES = 32 * 1024 * 1024;

export interface CompressOptions {
  /** A smaller entry is stored as it is. Default: 1,024. */
  readonly minBytes?: number | undefined;
}

/** The size from which entries are compressed, or `Infinity`. */
export function parseCompress(option: unknown): number {
  if (option === undefined || option === false) return Infinity;
  if (option === true) return DEFAULT_MIN_BYTES;
  if (typeof option !== 'object') {
    throw invalidOption('compress', option, 'true, false or { minBytes }');
  }
  checkOptions(option, ['minBytes'], 'compress');
  const { minBytes = DEFAULT_MIN_BYTES } = option as CompressOptions;
  return checkCount(minBytes, 'compress.minBytes', 0);
}

/**
 * What `Codec.decode` throws for compressed text, since it cannot wait for zlib. A tier passes it on
 * as any unreadable entry, and `withCompression` then inflates the text.
 */
export class CompressedEntry extends ValueError {
  readonly #text: string;

  constructor(text: string) {
    super('UNREADABLE_ENTRY', 'A stored entry cannot be read: it is compressed.');
    this.#text = text;
  }

  get text(): string {
    return this.#text;
  }
}

export function isCompressed(text: string): boolean {
  return text.startsWith(START);
}

/**
 * The stored form of `text`, which is `entry` encoded, or `text` itself if that is no larger. It has
 * no `value`, so Keyv reads it as a miss. The times and tags stay outside for Redis scripts to read.
 */
export async function compress(text: string, entry: Entry): Promise<string> {
  // A script adds to a counter where it lies.
  if (typeof entry.value === 'number') return text;
  const bytes = Buffer.byteLength(text);
  const deflated = await runZlib('deflate', text, bytes, { level: LEVEL });
  const rest = JSON.stringify({
    bytes,
    expires: entry.expires === Infinity ? undefined : entry.expires,
    tierkeep: { v: VERSION, until: entry.until, tags: entry.extras?.tags },
  });
  const stored = `${START}${deflated.toString('base64')}",${rest.slice(1)}`;
  return stored.length - rest.length + Buffer.byteLength(rest) < bytes ? stored : text;
}

/** The text that `compress` was given. Rejects with `UNREADABLE_ENTRY`. */
export async function inflate(stored: string, maxValueBytes = DEFAULT_MAX_BYTES): Promise<string> {
  try {
    const end = stored.indexOf('"', START.length);
    const bytes = sizeIn(stored.slice(end + 2));
    if (bytes > maxValueBytes) {
      throw new Error(`it inflates to ${bytes} bytes, past maxValueBytes (${maxValueBytes})`);
    }
    const deflated = Buffer.from(stored.slice(START.length, end), 'base64');
    // The stated size is not trusted: zlib stops there.
    const text = await runZlib('inflate', deflated, bytes, { maxOutputLength: bytes }).catch(() => {
      throw new Error('its compressed part is damaged, or larger than it says');
    });
    return text.toString();
  } catch (cause) {
    throw unreadable(cause);
  }
}

/** Reads the fields after the compressed part. */
function sizeIn(fields: string): number {
  const { bytes, tierkeep } = parseJson(`{${fields}`) as {
    bytes: number;
    tierkeep?: { v: number };
  };
  if (tierkeep?.v === VERSION && Number.isSafeInteger(bytes) && bytes > 0) return bytes;
  throw new Error('it is not in a compressed form that this release reads');
}
