import type { DeserializedData } from 'keyv';
import { createEntry, type Entry, keptUntil } from '../tier/entry.js';
import type { Codec } from './codec/index.js';

/** Keyv's `serialize` and `deserialize` options. */
export interface KeyvSerialization {
  serialize<T>(data: DeserializedData<T>): string;
  deserialize<T>(text: string): DeserializedData<T>;
}

/** Makes a store's own Keyv methods read and write the same bytes as its tier. */
export function keyvSerialization(codec: Codec): KeyvSerialization {
  return {
    serialize: (data) => codec.encode(fromKeyvData(data)),
    deserialize: (text) => toKeyvData(codec.decode(text)),
  };
}

export function fromKeyvData({ value, expires }: DeserializedData<unknown>): Entry {
  return createEntry(value, expires ?? Infinity);
}

/** Keyv knows one time only, so it gets the earlier: it serves nothing stale or past a cap. */
export function toKeyvData<T>(entry: Entry): DeserializedData<T> {
  const expires = Math.min(entry.expires, keptUntil(entry));
  return { value: entry.value as T, expires: expires === Infinity ? undefined : expires };
}
