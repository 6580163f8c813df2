// The text of a lease, for the scripts and for the code that reads or writes one without them.

/** With no `value` and no `expires`, Keyv reads it as a miss and leaves it. To tierkeep it has expired. */
const HEAD = '{"tierkeep":{"v":1,"until":1,"lease":"';
const TAIL = '"}}';

/** In Lua, captures the guard, the holder, the state, its deadline and the number of loads. */
export const LEASE_PATTERN = `^${HEAD}(%S+) (%S+) (%a+) (%d+) (%d+)${TAIL}`;

/** In Lua, captures the guard of a lease that has one load, which nobody waits for. */
export const LONE_LEASE_PATTERN = `^${HEAD}(%S+) %S+ held %d+ 1${TAIL}`;

/** A Lua expression for the text, from expressions for those five fields. */
export function leaseInLua(...fields: string[]): string {
  return `'${HEAD}' .. ${fields.join(" .. ' ' .. ")} .. '${TAIL}'`;
}

/** The lease of a key's only load, whose turn ends at `deadline` on the server's clock. */
export function newLease(token: string, deadline: number): string {
  return `${HEAD}${token} ${token} held ${deadline} 1${TAIL}`;
}

const HEAD_BYTES = Buffer.from(HEAD);

export function isLease(stored: Buffer): boolean {
  return HEAD_BYTES.equals(stored.subarray(0, HEAD_BYTES.length));
}

/** How a placeholder starts: as a lease, or in the form that the previous release gives it. */
export const PLACEHOLDER_PATTERNS = [`^${HEAD}`, '^{"expires":%d+,"tierkeep":{"v":1,"guard":'];

const PLACEHOLDER = new RegExp(PLACEHOLDER_PATTERNS.join('|').replace('%d', '\\d'));

/** Whether a key holds this text only because it is being loaded. */
export function isPlaceholder(text: string): boolean {
  return PLACEHOLDER.test(text);
}

/** How many loads share a placeholder, and whether one is known to be alive at the timestamp `now`. */
export function readPlaceholder(text: string, now: number): { loads: number; hasTurn: boolean } {
  if (!text.startsWith(HEAD)) return { loads: Number(/\d+/.exec(text)), hasTurn: false };
  const [, holder, , deadline, loads = ''] = text.split(' ');
  return { loads: Number.parseInt(loads, 10), hasTurn: holder !== '-' && now < Number(deadline) };
}
