import { COLON } from './notes.js';

/** Below this many bytes of work, the size of the heap is not asked for. */
export const SMALL_WORK = 8 * 1024 * 1024;

/** Rough heap bytes on 64-bit V8. */
export const COST = { field: 8, string: 24, object: 56, revived: 160 };

const [QUOTE, COMMA, BACKSLASH, OPEN_ARRAY, OPEN_OBJECT] = [0x22, 0x2c, 0x5c, 0x5b, 0x7b];
/** No character of JSON takes more once it is parsed. */
const MOST_PER_CHARACTER = 32;

// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
const CONTROL = /[\x00-\x07\x0b\x0e-\x1f]/g;

let limit: number | undefined;

/** Running out of heap ends the process and cannot be caught, so large work is estimated first. */
function heapLimit(): number {
  try {
    limit ??= process.getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit || Infinity;
  } catch {
    // Some runtimes do not say.
    limit = Infinity;
  }
  return limit;
}

/** A small share, because the text exists in several copies on its way to the store. */
export function encodingAllowance(): number {
  return heapLimit() / 6;
}

/** About the length of the text in JSON, where a control character takes six. */
export function escapedLength(text: string): number {
  let { length } = text;
  CONTROL.lastIndex = 0;
  while (CONTROL.test(text)) length += 5;
  return length;
}

/** False if parsing and reviving the text would take more than a third of the heap. */
export function hasRoomToDecode(text: string): boolean {
  const most = text.length * MOST_PER_CHARACTER;
  return most < SMALL_WORK || most < heapLimit() / 3 || decodedSize(text) < heapLimit() / 3;
}

function decodedSize(text: string): number {
  const notes = text.lastIndexOf('"tierkeep":{"v":');
  let bytes = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === COMMA) {
      bytes += COST.field;
    } else if (code === OPEN_ARRAY || code === OPEN_OBJECT) {
      bytes += COST.object;
    } else if (code === QUOTE) {
      const end = endOfString(text, at);
      // Objects of one shape share their property names.
      if (text.charCodeAt(end + 1) === COLON) bytes += COST.field;
      else if (text.charCodeAt(at + 1) === COLON) bytes += COST.revived + end - at;
      else bytes += notes >= 0 && at > notes ? noteCost(text, at) : COST.string + end - at;
      at = end;
    }
  }
  return bytes;
}

function noteCost(text: string, at: number): number {
  const constant = text.startsWith('"undefined"', at) || text.startsWith('"NaN"', at);
  return constant ? COST.object : COST.revived;
}

function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (at < text.length && text.charCodeAt(at) !== QUOTE) {
    at += text.charCodeAt(at) === BACKSLASH ? 2 : 1;
  }
  return at;
}
