// A value is serialized once, when it is packed. That measures it and refuses a bad one in time. It
// also keeps it as it was, since the caller may change the object before the write is sent.
import type { Keyv } from 'keyv';
import { ignore, reasonOf, show, ValueError } from '../../support/errors.js';
import { type Entry, keptUntil } from '../../tier/entry.js';
import type { Packed } from '../../tier/operations.js';
import { isPlainJson } from '../codec/plain.js';
import { clone } from '../memory/clone.js';
import { asKeyv6, settingsOf } from './shape.js';
import { fromRow, isMarked, MARK, toStoredValue } from './stored-values.js';

/** An entry made ready for a Keyv. */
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
    /** Gives `value` as it was, for a Keyv that is left to serialize it. */
    readonly snapshot?: () => unknown,
  ) {}
}

interface Serializer {
  stringify(data: unknown): unknown;
  parse(row: unknown): unknown;
}

/** Makes and reads the rows of one Keyv, with whichever serializer it has at the time. */
export class Rows {
  readonly #keyv: Keyv;
  readonly #keyv6;
  /** The serializer of the user's own copy of Keyv, which may be another version than ours. */
  readonly #stock: Serializer;
  readonly #takesRows: () => boolean;

  /** A row is made only while the Keyv `takesRows`. */
  constructor(keyv: Keyv, Base: typeof Keyv, takesRows: () => boolean) {
    const stock = new Base();
    const { serialize: stringify, deserialize: parse } = asKeyv6(stock) ? {} : settingsOf(stock);
    this.#keyv = keyv;
    this.#takesRows = takesRows;
    this.#keyv6 = asKeyv6(keyv);
    this.#stock = asKeyv6(stock)?.serialization ?? ({ stringify, parse } as Serializer);
  }

  /** Whether the Keyv has its own serializer or none, so that none of the user's code makes a row. */
  get isStock(): boolean {
    const serializer = this.#serializer;
    return !serializer || serializer === this.#stock.stringify;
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
    if (!this.#takesRows()) return this.#packSnapshot(key, entry);
    const isStock = serializer === this.#stock.stringify;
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

  /** Undefined if the row cannot be read at once. */
  unpack({ entry, row, form, snapshot }: KeyvPacked): Entry | undefined {
    if (snapshot) return fromRow(rowData(this.#snapshotOf(snapshot())(), entry));
    return form === undefined ? undefined : fromRow(this.#stock.parse(row));
  }

  get #serializer(): unknown {
    return this.#keyv6 ? this.#keyv6.serialization?.stringify : settingsOf(this.#keyv).serialize;
  }

  #packAs(key: string, entry: Entry, value: unknown, isStock: boolean): KeyvPacked {
    const isJson = isStock && isPlainJson(value);
    const data = rowData(value, entry);
    let row: unknown;
    try {
      row = isJson ? JSON.stringify(data) : this.#stringify(data);
    } catch {
      // If JSON takes it, the serializer is asked again at the write, which then fails alone.
      return this.#packSnapshot(key, entry);
    }
    if (!isStock) return new KeyvPacked(entry, this.#measure(key, entry, value, row), value, row);
    const expiry = data.expires === undefined ? 0 : `,"expires":${data.expires}`.length;
    const bytes =
      (entry.extras ? undefined : sizeOf(entry.value)) ?? Buffer.byteLength(row as string) - expiry;
    return new KeyvPacked(entry, bytes, value, row, isJson ? JSON : this.#stock.stringify);
  }

  #packSnapshot(key: string, entry: Entry): KeyvPacked {
    const value = toStoredValue(entry);
    const bytes = this.#measure(key, entry, value, undefined);
    return new KeyvPacked(entry, bytes, value, undefined, undefined, this.#snapshotOf(value));
  }

  /** By JSON, so that what a serializer adds does not count. It has the last word on other types. */
  #measure(key: string, entry: Entry, value: unknown, row: unknown): number {
    try {
      const size = entry.extras ? undefined : sizeOf(entry.value);
      return size ?? Buffer.byteLength(JSON.stringify({ value }));
    } catch {
      try {
        return sizeOf(row ?? this.#stringify({ value, expires: undefined })) ?? 0;
      } catch (cause) {
        throw unstorable(key, cause);
      }
    }
  }

  /**
   * A copy with the same types. A value that has no true copy is handed over itself, unless it has
   * changed by then: all that is left of it is what Keyv's own serializer made of it.
   */
  #snapshotOf(value: unknown): () => unknown {
    try {
      const copy = clone(value, refuseOpaque);
      return () => copy;
    } catch {
      const text = this.#stockText(value);
      const isIntact = () => text === undefined || text === this.#stockText(value);
      return () => (isIntact() ? value : (this.#stock.parse(text) as Row).value);
    }
  }

  #stockText(value: unknown): unknown {
    try {
      return this.#stock.stringify({ value });
    } catch {
      return undefined;
    }
  }

  #stringify(data: Row): unknown {
    const row: unknown = this.#keyv6
      ? this.#keyv6.serialization?.stringify(data)
      : settingsOf(this.#keyv).serialize?.(data);
    if (row instanceof Promise) row.catch(ignore);
    return row;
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

/** Such as an ORM's row, which may lead to its connection, and keeps state where no copy gets it. */
function refuseOpaque(part: object): void {
  if (part instanceof Date || part instanceof Uint8Array) return;
  if ('toJSON' in part || Object.getOwnPropertySymbols(part).length > 0) throw new Error('opaque');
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
