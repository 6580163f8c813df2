import { toError } from '../support/errors.js';
import { type Entry, keptUntil } from '../tier/entry.js';
import type { Packed, ReadResult } from '../tier/operations.js';
import type { Codec } from './codec/index.js';

export function packText(codec: Codec, entry: Entry): Packed {
  const text = codec.encode(entry);
  return { entry, text, bytes: Buffer.byteLength(text) };
}

/** A row that cannot be read fails alone, and one that is past its time is a miss. */
export function readText(codec: Codec, text: string | undefined, now: number): ReadResult {
  if (text === undefined) return undefined;
  try {
    const entry = codec.decode(text);
    return now < keptUntil(entry) ? entry : undefined;
  } catch (error) {
    return toError(error);
  }
}
