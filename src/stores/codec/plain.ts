import { COLON } from './notes.js';

/** Past either, the full walk takes over, which finds cycles and minds the heap. */
const MAX_DEPTH = 16;
const MAX_SIZE = 2 * 1024 * 1024;
const PART_SIZE = 16;

/** True for a modest value that `JSON.stringify` writes in Keyv's form with nothing lost. */
export function isPlainJson(value: unknown): boolean {
  try {
    return roomAfter(value, MAX_SIZE, MAX_DEPTH) >= 0;
  } catch {
    // A getter threw. The full walk says which.
    return false;
  }
}

/** What is left of `room` after the value. Negative if it does not fit, or is not plain. */
function roomAfter(value: unknown, room: number, depth: number): number {
  if (typeof value === 'string') {
    return value !== '' && value.charCodeAt(0) === COLON ? -1 : room - PART_SIZE - value.length;
  }
  let left = room - PART_SIZE;
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0) ? left : -1;
  if (typeof value === 'boolean' || value === null) return left;
  if (typeof value !== 'object' || depth === 0) return -1;
  if ((value as { toJSON?: unknown }).toJSON !== undefined) return -1;
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = value as unknown[];
    for (let at = 0; at < items.length && left >= 0; at++) {
      left = roomAfter(items[at], left, depth - 1);
    }
    return left;
  }
  if (prototype !== Object.prototype) return -1;
  for (const key in value) {
    left = roomAfter((value as Record<string, unknown>)[key], left - key.length, depth - 1);
    if (left < 0) break;
  }
  return left;
}
