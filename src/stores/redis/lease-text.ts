// The text of a lease, for the scripts and for the code that reads or writes one without them.

/** With no `value` and no `expires`, Keyv reads it as a miss and leaves it. To tierkeep it has expired. */
const HEAD = '{"tierkeep":{"v":1,"until":1,"lease":"';
const TAIL = '"}}';

/**
 * In Lua, captures the guard, the state, the number of loads, the holder and the state's deadline.
 * The holder is `-` if there is none, and `=` if its token is the guard.
 */
export const LEASE_PATTERN = `^${HEAD}(%S+) (%a+) (%d+) (%S+) (%d+)${TAIL}`;

/** Where, counting from 1, those fields start. */
export const FIELDS_AT = HEAD.length + 1;

/** How the fields start while the load of `guard` is the only one, and nobody waits for it. */
export function loneFields(guard: string): string {
  return `${guard} held 1 `;
}

/** A Lua expression for the text, from variables that are named after those fields. */
export const LEASE_IN_LUA = `'${HEAD}' .. guard .. ' ' .. state .. ' ' .. loads .. ' ' .. holder .. ' ' .. deadline .. '${TAIL}'`;

/** The lease of a key's only load. */
export function newLease(token: string, end: string): string {
  return HEAD + token + end;
}

/** What follows the token in a `newLease`, whose turn ends at `deadline` on the server's clock. */
export function leaseEnd(deadline: number): string {
  return `${loneFields('')}= ${deadline}${TAIL}`;
}

const HEAD_BYTES = Buffer.from(HEAD);

export function isLease(stored: Buffer): boolean {
  // Nearly every entry starts with `{"value"`, and so is told by one byte.
  return stored[2] === HEAD_BYTES[2] && HEAD_BYTES.equals(stored.subarray(0, HEAD.length));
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
  const [, , loads, holder, deadline = ''] = text.split(' ');
  return { loads: Number(loads), hasTurn: holder !== '-' && now < Number.parseInt(deadline, 10) };
}
