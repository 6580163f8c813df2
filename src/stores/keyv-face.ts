import type { DeserializedData } from 'keyv';
import { createEntry, type Entry, keptUntil } from '../tier/entry.js';
import { isCompressed } from './codec/compression.js';
import type { Codec } from './codec/index.js';

/** Keyv's `serialize` and `deserialize` options. */
export interface KeyvSerialization {
  serialize<T>(data: DeserializedData<T>): string | Promise<string>;
  deserialize<T>(text: string): DeserializedData<T> | Promise<DeserializedData<T>>;
}

/** Makes a store's own Keyv methods read and write the same bytes as its tier. */
export function keyvSerialization(codec: Codec): KeyvSerialization {
  return {
    serialize: (data) =>
      codec.compressFrom === Infinity
        ? codec.encode(fromKeyvData(data))
        : codec.encodeCompressed(fromKeyvData(data)),
    deserialize: <T>(text: string) =>
      isCompressed(text)
        ? codec.decodeCompressed(text).then(toKeyvData<T>)
        : toKeyvData<T>(codec.decode(text)),
  };
}

export function fromKeyvData({ value, expires }: DeserializedData<unknown>): Entry {
  return createEntry(value, expires ?? Infinity);
}

/** A Keyv has one expiry per entry. It gets the earlier of our two, so it serves nothing stale. */
export function toKeyvData<T>(entry: Entry): DeserializedData<T> {
  const expires = Math.min(entry.expires, keptUntil(entry));
  return { value: entry.value as T, expires: expires === Infinity ? undefined : expires };
}
