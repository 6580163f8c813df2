import { ValueError } from '../../support/errors.js';
import { checkOptions } from '../../support/validate.js';
import type { Entry } from '../../tier/entry.js';
import { ClassRegistry, type StoredClass } from './classes.js';
import {
  CompressedEntry,
  type CompressOptions,
  compress,
  inflate,
  isCompressed,
  parseCompress,
} from './compression.js';
import { readEnvelope, writeEnvelope } from './envelope.js';
import { hasRoomToDecode } from './heap.js';
import { parseJson, unreadable } from './parse.js';

export type { ClassCodec, StoredClass } from './classes.js';

const NO_ROOM = "reading it would take too much of this process's heap (see --max-old-space-size)";

export interface CodecOptions {
  /**
   * Classes whose instances come back as themselves. Any other instance is stored as the result of
   * its `toJSON`, or else as its own fields, and comes back as plain data. Default: none.
   */
  readonly classes?: readonly StoredClass[] | undefined;
  /**
   * Compresses entries of `minBytes` (1,024) or more. A store reads compressed entries whatever this
   * says, but cache-manager and tierkeep 0.1 take them for misses. Default: false.
   */
  readonly compress?: boolean | CompressOptions | undefined;
}

/** Turns entries into Keyv's JSON and back, keeping the types that JSON loses. */
export interface Codec {
  /** The size in bytes from which encoded text is to be compressed, or `Infinity`. */
  readonly compressFrom: number;
  /** Throws `UNSTORABLE_VALUE`, with the path of the part that is to blame. */
  encode(entry: Entry): string;
  /** Throws `UNREADABLE_ENTRY`, whatever is wrong with the text, and also if it is compressed. */
  decode(text: string): Entry;
  /** `encode`, then compression if the options ask for it. */
  encodeCompressed(entry: Entry): Promise<string>;
  /** `decode` for text that may be compressed. */
  decodeCompressed(text: string, maxValueBytes?: number): Promise<Entry>;
}

export function createCodec(options: CodecOptions = {}): Codec {
  checkOptions(options, ['classes', 'compress'], 'The codec');
  const classes = new ClassRegistry(options.classes ?? []);
  const compressFrom = parseCompress(options.compress);
  const encode = (entry: Entry): string => {
    const text = writeEnvelope(entry, classes);
    if (hasRoomToDecode(text)) return text;
    throw new ValueError(
      'UNSTORABLE_VALUE',
      `value cannot be stored: ${NO_ROOM}. Split the value.`,
    );
  };
  const decodePlain = (text: string): Entry => {
    try {
      if (!hasRoomToDecode(text)) throw new Error(NO_ROOM);
      return readEnvelope(parseJson(text), classes);
    } catch (cause) {
      throw unreadable(cause);
    }
  };
  return {
    compressFrom,
    encode,
    decode(text) {
      if (isCompressed(text)) throw new CompressedEntry(text);
      return decodePlain(text);
    },
    async encodeCompressed(entry) {
      const text = encode(entry);
      return Buffer.byteLength(text) < compressFrom ? text : compress(text, entry);
    },
    async decodeCompressed(text, maxValueBytes) {
      return decodePlain(isCompressed(text) ? await inflate(text, maxValueBytes) : text);
    },
  };
}
