/**
 * What JSON lost about a value: the name of its type, or that name (empty for a plain object or
 * array) and the notes of its parts by key. Only parts that need a note have one.
 */
export type Note = string | readonly [type: string, parts: Record<string, Note>];

/** Starts the type of a registered class. */
export const CLASS = 'class:';
/** The type of an object that has no prototype. */
export const BARE = 'bare';

/** Keyv's marks inside strings. Any other string that starts with a colon has it doubled. */
export const BASE64_MARK = ':base64:';
export const BIGINT_MARK = ':bigint:';
export const COLON = 0x3a;

/** The views of binary data, by the name under which each is noted. */
export const VIEWS = new Map<string, new (buffer: ArrayBuffer) => ArrayBufferView>(
  [
    DataView,
    Int8Array,
    Uint8Array,
    Uint8ClampedArray,
    Int16Array,
    Uint16Array,
    Int32Array,
    Uint32Array,
    Float32Array,
    Float64Array,
    BigInt64Array,
    BigUint64Array,
  ].map((view) => [view.name, view]),
);
