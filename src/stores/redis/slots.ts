const SLOTS = 16_384;
const OPEN = 0x7b;
const CLOSE = 0x7d;
const ZERO = 0x30;
export const TAG_LENGTH = 6;

let tags: string[] | undefined;

/**
 * The cluster slot of a Redis key. node-redis's own function is not used, because it disagrees
 * with the server when an empty pair of braces is followed by another closing one, as in `a{}b}`.
 */
export function slotOf(fullKey: string): number {
  const bytes = Buffer.from(fullKey);
  const open = bytes.indexOf(OPEN);
  const close = open < 0 ? -1 : bytes.indexOf(CLOSE, open);
  return crc16(close > open + 1 ? bytes.subarray(open + 1, close) : bytes) % SLOTS;
}

/** A few digits that hash to `slot`. They are part of lease names, so they must never change. */
export function tagFor(slot: number): string {
  tags ??= findTags();
  return tags[slot] ?? '';
}

/** Splits `items` by slot, keeping their order within each. */
export function groupBySlot<T>(items: Iterable<T>, keyOf: (item: T) => string): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const slot = slotOf(keyOf(item));
    const group = groups.get(slot);
    if (group) group.push(item);
    else groups.set(slot, [item]);
  }
  return groups;
}

/** Each slot gets the lowest six-digit octal number that hashes to it. */
function findTags(): string[] {
  const found = new Array<string>(SLOTS).fill('');
  const digits = Buffer.alloc(TAG_LENGTH);
  for (let number = 0, missing = SLOTS; missing > 0; number++) {
    for (let at = 0; at < TAG_LENGTH; at++) {
      digits[TAG_LENGTH - 1 - at] = ZERO + ((number >> (3 * at)) & 7);
    }
    const slot = crc16(digits) % SLOTS;
    if (found[slot]) continue;
    found[slot] = digits.toString();
    missing--;
  }
  return found;
}

/** CRC-16/XMODEM. */
function crc16(bytes: Buffer): number {
  let crc = 0;
  for (const byte of bytes) {
    let mixed = (crc >> 8) ^ byte;
    mixed ^= mixed >> 4;
    crc = ((crc << 8) ^ (mixed << 12) ^ (mixed << 5) ^ mixed) & 0xffff;
  }
  return crc;
}
