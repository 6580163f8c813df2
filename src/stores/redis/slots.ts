const SLOTS = 16_384;
const ZERO = 0x30;
export const TAG_LENGTH = 6;

let tags: string[] | undefined;

/**
 * The cluster slot of a Redis key. node-redis's own function is not used, because it disagrees
 * with the server when an empty pair of braces is followed by another closing one, as in `a{}b}`.
 */
export function slotOf(fullKey: string): number {
  const open = fullKey.indexOf('{');
  const close = open < 0 ? -1 : fullKey.indexOf('}', open);
  return crc16(close > open + 1 ? fullKey.slice(open + 1, close) : fullKey) % SLOTS;
}

/** `slotOf` for keys that all start with `prefix`, whose part of the checksum is worked out once. */
export function slotsAfter(prefix: string): (key: string) => number {
  const start = crc16(prefix);
  if (prefix.includes('{')) return (key) => slotOf(prefix + key);
  return (key) => (key.includes('{') ? slotOf(prefix + key) : crc16(key, start) % SLOTS);
}

/** A few digits that hash to `slot`. They are part of lease names, so they must never change. */
export function tagFor(slot: number): string {
  tags ??= findTags();
  return tags[slot] ?? '';
}

/** Each slot gets the lowest six-digit octal number that hashes to it. */
function findTags(): string[] {
  const found = new Array<string>(SLOTS).fill('');
  for (let number = 0, missing = SLOTS; missing > 0; number++) {
    let crc = 0;
    for (let at = TAG_LENGTH - 1; at >= 0; at--)
      crc = addByte(crc, ZERO + ((number >> (3 * at)) & 7));
    if (found[crc % SLOTS]) continue;
    found[crc % SLOTS] = number.toString(8).padStart(TAG_LENGTH, '0');
    missing--;
  }
  return found;
}

/** CRC-16/XMODEM of the text in UTF-8. Most keys are ASCII, and need no encoding. */
function crc16(text: string, start = 0): number {
  let crc = start;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code > 0x7f) return Buffer.from(text.slice(at)).reduce(addByte, crc);
    crc = addByte(crc, code);
  }
  return crc;
}

function addByte(crc: number, byte: number): number {
  let mixed = (crc >> 8) ^ byte;
  mixed ^= mixed >> 4;
  return ((crc << 8) ^ (mixed << 12) ^ (mixed << 5) ^ mixed) & 0xffff;
}
