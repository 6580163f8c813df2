/**
 * The JSON of a note of what JSON lost about a value: the name of its type, or that name (empty for
 * a plain object or array) and the notes of its parts by key. Only parts that need a note have one.
 */
export function noteText(type: string, parts: string | undefined): string | undefined {
  if (parts === undefined) return type === '' ? undefined : JSON.stringify(type);
  return `[${JSON.stringify(type)},${parts}]`;
}

const CHUNK = 1024;

/** The notes of a value's parts, kept as text. As objects they would take many times the room. */
export class NoteList {
  readonly #texts: string[] = [];
  /** How many of the texts are whole chunks. */
  #chunks = 0;

  add(key: string | number, note: string): void {
    const texts = this.#texts;
    texts.push(typeof key === 'number' ? `"${key}":${note}` : `${JSON.stringify(key)}:${note}`);
    if (texts.length - this.#chunks === CHUNK) texts.push(texts.splice(this.#chunks++).join());
  }

  text(): string {
    return `{${this.#texts.join()}}`;
  }
}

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
