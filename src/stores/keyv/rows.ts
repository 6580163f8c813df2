// A value is serialized once, when it is packed. That measures it and refuses a bad one in time. It
// also keeps it as it was, since the caller may change the object before the write is sent.
import type { Keyv } from 'keyv';
import { ignore, reasonOf, show, ValueError } from '../../support/errors.js';
import { type Entry, keptUntil } from '../../tier/entry.js';
import type { Packed } from '../../tier/operations.js';
import { isPlainJson } from '../codec/plain.js';
import { asKeyv6, settingsOf } from './shape.js';
import { fromRow, isMarked, MARK, toStoredValue } from './stored-values.js';

/** An entry made ready for a Keyv. Given to a call view as the value, its `row` is stored as it is. */
export class KeyvPacked implements Packed {
  constructor(
    readonly entry: Entry,
    readonly bytes: number,
    /** Keyv's `value` for the entry. */
    readonly value: unknown,
    /** What the serializer made of it, or a promise of that. Undefined if Keyv is left to do it. */
    readonly row?: unknown,
    /** `JSON` if the row is plain JSON, or else Keyv's own serializer if that made it. */
    readonly form?: unknown,
  ) {}
}

/** Makes and reads the rows of one Keyv, with whichever serializer it has at the time. */
export class Rows {
  readonly #keyv: Keyv;
  readonly #keyv6;
  /** The serializer of the user's own copy of Keyv, which may be another version than ours. */
  readonly #stock: unknown;

  constructor(keyv: Keyv, Base: typeof Keyv) {
    const stock = new Base();
    this.#keyv = keyv;
    this.#keyv6 = asKeyv6(keyv);
    this.#stock = asKeyv6(stock)?.serialization?.stringify ?? settingsOf(stock).serialize;
  }

  /** Whether the Keyv has its own serializer or none, so that none of the user's code makes a row. */
  get isStock(): boolean {
    const serializer = this.#serializer;
    return !serializer || serializer === this.#stock;
  }

  /** Throws if the Keyv cannot store the entry. */
  pack(key: string, entry: Entry, faster: Packed | undefined): KeyvPacked {
    const { value, extras } = entry;
    const serializer = this.#serializer;
    if (typeof value === 'symbol' || (serializer && typeof value === 'function')) {
      throw unstorable(key, new TypeError(`it is a ${typeof value}`));
    }
    if (!serializer || (typeof value === 'string' && !extras)) {
      return new KeyvPacked(entry, sizeOf(value) ?? 0, toStoredValue(entry));
    }
    const isStock = serializer === this.#stock;
    // Keyv 5 and 6 write plain JSON alike, but not all else.
    if (isStock && faster instanceof KeyvPacked && isSame(faster.entry, entry)) {
      if (faster.form === JSON || faster.form === serializer) return faster;
    }
    const packed = this.#packAs(key, entry, toStoredValue(entry, isMarked(value)), isStock);
    if (packed.value !== value || packed.form === JSON) return packed;
    if (packed.form && !(packed.row as string).includes(MARK)) return packed;
    // A value may turn into something that looks like our wrapper only as it is serialized.
    const safe = toStoredValue(entry);
    return safe === value ? packed : this.#packAs(key, entry, safe, isStock);
  }

  /**
   * The value as it was packed, for a Keyv that must serialize it for itself. With `isSeen`, the
   * user's hooks or methods will look at it, and so get the object itself if a copy would differ.
   */
  snapshot({ entry, value, row, form }: KeyvPacked, isSeen: boolean): unknown {
    if (row === undefined) return value;
    if (form === JSON) return JSON.parse(row as string).value;
    const restore = (text: unknown, now: unknown) =>
      isSeen && text === now ? value : then(this.#parse(text), (data) => (data as Row).value);
    let again: unknown;
    try {
      again = isSeen ? this.#stringify(value, entry) : undefined;
    } catch {
      // It has changed into something that cannot be stored.
    }
    return then(row, (text) => then(again, (now) => restore(text, now)));
  }

  /** Undefined if the row cannot be read at once. */
  unpack({ row, form }: KeyvPacked): Entry | undefined {
    return form === undefined ? undefined : fromRow(this.#parse(row));
  }

  get #serializer(): unknown {
    return this.#keyv6 ? this.#keyv6.serialization?.stringify : settingsOf(this.#keyv).serialize;
  }

  #packAs(key: string, entry: Entry, value: unknown, isStock: boolean): KeyvPacked {
    const isJson = isStock && isPlainJson(value);
    const data = rowData(value, entry);
    let row: unknown;
    let refusal: unknown;
    try {
      row = isJson ? JSON.stringify(data) : this.#stringify(value, entry);
    } catch (cause) {
      refusal = cause ?? new Error('its serializer refused it');
    }
    if (row instanceof Promise) row.catch(ignore);
    let bytes = entry.extras ? undefined : sizeOf(entry.value);
    if (bytes === undefined && typeof row === 'string') {
      const expiry = data.expires === undefined ? 0 : `,"expires":${data.expires}`.length;
      bytes = Math.max(0, Buffer.byteLength(row) - expiry);
    }
    try {
      bytes ??= Buffer.byteLength(JSON.stringify({ value }));
    } catch {
      // If JSON takes it, the serializer is asked again at the write, which then fails alone.
      if (refusal !== undefined) throw unstorable(key, refusal);
    }
    const form = isStock && typeof row === 'string' ? (isJson ? JSON : this.#stock) : undefined;
    return new KeyvPacked(entry, bytes ?? 0, value, row, form);
  }

  #stringify(value: unknown, entry: Entry): unknown {
    const data = rowData(value, entry);
    if (this.#keyv6) return this.#keyv6.serialization?.stringify(data);
    return settingsOf(this.#keyv).serialize?.(data);
  }

  #parse(row: unknown): unknown {
    if (this.#keyv6) return this.#keyv6.serialization?.parse(row);
    return settingsOf(this.#keyv).deserialize?.(row as string);
  }
}

interface Row {
  readonly value: unknown;
  readonly expires: number | undefined;
}

function rowData(value: unknown, entry: Entry): Row {
  const until = keptUntil(entry);
  return { value, expires: until === Infinity ? undefined : Math.ceil(until) };
}

function isSame(a: Entry, b: Entry): boolean {
  const sameTimes = a.expires === b.expires && a.until === b.until;
  return sameTimes && a.value === b.value && a.extras === b.extras;
}

function sizeOf(value: unknown): number | undefined {
  if (typeof value === 'string') return Buffer.byteLength(value);
  return value instanceof Uint8Array ? value.byteLength : undefined;
}

/** A serializer may answer at once or later. */
function then(result: unknown, next: (result: unknown) => unknown): unknown {
  return result instanceof Promise ? result.then(next) : next(result);
}

function unstorable(key: string, cause: unknown): ValueError {
  const reason = cause instanceof RangeError ? 'it is circular or too deep' : reasonOf(cause);
  return new ValueError(
    'UNSTORABLE_VALUE',
    `A Keyv cannot store the value of ${show(key)}: ${reason}. ` +
      'Turn it into plain data, or give the Keyv a serializer that takes it.',
    { cause },
  );
}
