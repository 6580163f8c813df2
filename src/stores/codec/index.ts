import { reasonOf, ValueError } from '../../support/errors.js';
import { checkOptions } from '../../support/validate.js';
import type { Entry } from '../../tier/entry.js';
import { ClassRegistry, type StoredClass } from './classes.js';
import { readEnvelope, writeEnvelope } from './envelope.js';

export type { ClassCodec, StoredClass } from './classes.js';

export interface CodecOptions {
  /**
   * Classes whose instances come back as themselves. Any other instance is stored as the result of
   * its `toJSON`, or else as its own fields, and comes back as plain data. Default: none.
   */
  readonly classes?: readonly StoredClass[] | undefined;
}

/** Turns entries into Keyv's JSON and back, keeping the types that JSON loses. */
export interface Codec {
  /** Throws `UNSTORABLE_VALUE`, with the path of the part that is to blame. */
  encode(entry: Entry): string;
  /** Throws `UNREADABLE_ENTRY`, whatever is wrong with the text. */
  decode(text: string): Entry;
}

export function createCodec(options: CodecOptions = {}): Codec {
  checkOptions(options, ['classes'], 'The codec');
  const classes = new ClassRegistry(options.classes ?? []);
  return {
    encode: (entry) => writeEnvelope(entry, classes),
    decode(text) {
      try {
        return readEnvelope(parse(text), classes);
      } catch (cause) {
        throw new ValueError(
          'UNREADABLE_ENTRY',
          `A stored entry cannot be read: ${reasonOf(cause)}. Set or delete its key.`,
          { cause },
        );
      }
    },
  };
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the stored text, which may be private.
    throw new Error('it is not JSON');
  }
}
