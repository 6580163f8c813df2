import { show } from '../../support/errors.js';
import { type ClassRegistry, isPlainObject } from './classes.js';
import { errorFromData } from './errors.js';
import { BARE, BASE64_MARK, BIGINT_MARK, CLASS, COLON, VIEWS } from './notes.js';

type Fields = Record<string, unknown>;

const CONSTANTS = new Map<unknown, unknown>([
  ['undefined', undefined],
  ['NaN', Number.NaN],
  ['Infinity', Infinity],
  ['-Infinity', -Infinity],
  ['-0', -0],
]);

/**
 * Undoes `flatten`, in place, on data fresh from `JSON.parse`. Nothing in the data or the note is
 * trusted: only own properties are followed, and a note that does not fit its data throws.
 */
export function revive(data: unknown, note: unknown, classes: ClassRegistry): unknown {
  const value = unmark(data);
  return note === undefined ? value : applyNote(value, note, classes);
}

/** Reads Keyv's marks in strings. For plain JSON this walk is all that decoding adds to parsing. */
function unmark(data: unknown): unknown {
  if (typeof data === 'string') return data.charCodeAt(0) === COLON ? readMark(data) : data;
  if (typeof data !== 'object' || data === null) return data;
  if (Array.isArray(data)) {
    for (let at = 0; at < data.length; at++) {
      if (mayHoldMark(data[at])) data[at] = unmark(data[at]);
    }
  } else {
    const fields = data as Fields;
    for (const key in fields) {
      const field = fields[key];
      if (mayHoldMark(field) && Object.hasOwn(fields, key)) fields[key] = unmark(field);
    }
  }
  return data;
}

function mayHoldMark(data: unknown): boolean {
  if (typeof data === 'string') return data !== '' && data.charCodeAt(0) === COLON;
  return typeof data === 'object' && data !== null;
}

function readMark(text: string): unknown {
  if (text.startsWith(BASE64_MARK))
    return unpooled(Buffer.from(text.slice(BASE64_MARK.length), 'base64'));
  if (text.startsWith(BIGINT_MARK)) return toBigInt(text.slice(BIGINT_MARK.length));
  return text.slice(1);
}

function applyNote(data: unknown, note: unknown, classes: ClassRegistry): unknown {
  const [type, parts] = Array.isArray(note) ? note : [note];
  if (typeof type !== 'string' || (parts !== undefined && !isPlainObject(parts))) throw misfit();
  if (type.startsWith(CLASS)) {
    const name = type.slice(CLASS.length);
    const codec = classes.byName.get(name);
    if (codec === undefined) throw new Error(`the class ${show(name)} is not in \`classes\``);
    return codec.decode(parts === undefined ? data : applyNote(data, parts.data, classes));
  }
  if (parts !== undefined) applyParts(data, parts, classes);
  return type === '' ? data : convert(data, type);
}

function applyParts(data: unknown, parts: Fields, classes: ClassRegistry): void {
  const isArray = Array.isArray(data);
  if (isArray ? Object.hasOwn(parts, 'length') : !isPlainObject(data)) throw misfit();
  const fields = data as Fields;
  for (const key of Object.keys(parts)) {
    if (Object.hasOwn(fields, key)) {
      fields[key] = applyNote(fields[key], parts[key], classes);
    } else if (isArray) {
      throw misfit();
    } else {
      // JSON left out an undefined. Assigning it would run the setter of `__proto__`.
      const value = applyNote(undefined, parts[key], classes);
      const attributes = { value, writable: true, enumerable: true, configurable: true };
      Object.defineProperty(fields, key, attributes);
    }
  }
}

function convert(data: unknown, type: string): unknown {
  if (CONSTANTS.has(type)) return CONSTANTS.get(type);
  if (typeof data === 'string') {
    if (type === 'Date') return new Date(data);
    if (type === 'BigInt') return toBigInt(data);
    if (type === 'RegExp') return toRegExp(data);
  } else if (Array.isArray(data)) {
    if (type === 'Set') return new Set(data);
    if (data.every(Array.isArray)) {
      const pairs = data as [string, string][];
      if (type === 'Map') return new Map(pairs);
      if (type === 'URLSearchParams') return new URLSearchParams(pairs);
      if (type === 'Headers') return toHeaders(pairs);
    }
  } else if (Buffer.isBuffer(data)) {
    // A copy, because a small Buffer is a window on a pool that others share.
    const { buffer } = new Uint8Array(data);
    const View = VIEWS.get(type);
    if (View !== undefined) return new View(buffer);
    if (type === 'ArrayBuffer') return buffer;
  } else if (type === BARE && isPlainObject(data)) {
    return Object.setPrototypeOf(data, null);
  } else if (type === 'Error' && isPlainObject(data)) {
    return errorFromData(data);
  } else if (type === 'Date' && data === null) {
    return new Date(Number.NaN);
  }
  throw new Error(`the type ${show(type)} is unknown or does not fit its data`);
}

function toBigInt(digits: string): bigint {
  if (!/^-?\d+$/.test(digits)) throw misfit();
  return BigInt(digits);
}

function toHeaders(pairs: [string, string][]): Headers {
  try {
    return new Headers(pairs);
  } catch {
    // Its own message quotes the header, which may be a credential.
    throw misfit();
  }
}

function toRegExp(literal: string): RegExp {
  const end = literal.lastIndexOf('/');
  if (end < 1) throw misfit();
  return new RegExp(literal.slice(1, end), literal.slice(end + 1));
}

function misfit(): Error {
  return new Error('a type note does not fit its data');
}

/** A small Buffer is a window on a pool of 8 KiB, all of which a memory tier would keep with it. */
function unpooled(bytes: Buffer): Buffer {
  return bytes.length === bytes.buffer.byteLength
    ? bytes
    : Buffer.from(new Uint8Array(bytes).buffer);
}
