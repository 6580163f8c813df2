import { isUtf8 } from 'node:buffer';
import { toError, ValueError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { LeaseMode, Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { Codec } from '../codec/index.js';
import { commandError } from './errors.js';
import { WRONG_TYPE } from './lua.js';

type Args = (string | Buffer)[];

const MODE_LETTERS: Record<LeaseMode, string> = { 'if-absent': 'a', 'if-free': 'f', steal: 't' };
/** node-redis joins a command's text arguments into one string, which has a greatest length. */
const LONGEST_TEXT_ARGUMENT = 65_536;

/** Adds an operation's arguments for the APPLY script to `args`, and returns its letter. */
export function encodeOperation(operation: Operation, args: Args, now: number): string {
  switch (operation.type) {
    case 'acquire':
      args.push(operation.token, milliseconds(operation.ttl));
      return MODE_LETTERS[operation.mode];
    case 'commit':
      args.push(operation.token);
      pushEntry(args, operation.packed, now);
      return 'c';
    case 'set':
    case 'delete':
      pushEntry(args, operation.type === 'set' ? operation.packed : undefined, now);
      return operation.quiet ? 'W' : 'w';
    case 'swap':
      args.push(operation.version ?? '');
      pushEntry(args, operation.packed, now);
      return operation.quiet ? 'S' : 's';
    case 'inspect':
      return 'i';
    case 'renew':
      args.push(operation.token, milliseconds(operation.ttl));
      return 'n';
    case 'release':
      args.push(operation.token);
      return 'r';
  }
}

/** The expiry is relative, so that the server's clock does not matter. No text means a delete. */
function pushEntry(args: Args, packed: Packed | undefined, now: number): void {
  const left = packed ? keptUntil(packed.entry) - now : 0;
  const text = left > 0 ? (packed?.text ?? '') : '';
  args.push(
    text.length > LONGEST_TEXT_ARGUMENT ? Buffer.from(text) : text,
    left > 0 && left < Infinity ? milliseconds(left) : '',
  );
}

function milliseconds(ttl: number): string {
  return `${Math.min(Math.ceil(ttl), Number.MAX_SAFE_INTEGER)}`;
}

/** Reads the APPLY script's answer to one operation. */
export function decodeOutcome(
  operation: Operation,
  answer: unknown,
  codec: Codec,
  now: number,
): Outcome {
  if (answer instanceof Error) return commandError(answer);
  if (operation.type === 'inspect') {
    const [version, stored] = answer as [Buffer, unknown];
    return { entry: decodeStored(stored, codec, now), version: version.toString() || undefined };
  }
  if (operation.type !== 'acquire') return answer === 1;
  if (answer === 0 || answer === 1) return { entry: undefined, lease: answer ? 'held' : 'busy' };
  if (!Array.isArray(answer)) return { entry: decodeStored(answer, codec, now), lease: 'none' };
  return { entry: decodeStored(answer[1], codec, now), lease: answer[0] ? 'held' : 'busy' };
}

/** Reads what a reply holds for a key: its bytes, `WRONG_TYPE`, or anything else for nothing. */
export function decodeStored(stored: unknown, codec: Codec, now: number): ReadResult {
  if (stored === WRONG_TYPE) return unreadable('it is not a Redis string');
  if (!Buffer.isBuffer(stored)) return undefined;
  try {
    const text = stored.toString();
    // Bad bytes turn into U+FFFD, and inside a JSON string they would pass for part of the value.
    if (text.includes('\uFFFD') && !isUtf8(stored)) return unreadable('it is not UTF-8');
    const entry = codec.decode(text);
    return keptUntil(entry) > now ? entry : undefined;
  } catch (error) {
    return toError(error);
  }
}

function unreadable(reason: string): ValueError {
  return new ValueError(
    'UNREADABLE_ENTRY',
    `A stored entry cannot be read: ${reason}. Set or delete its key.`,
  );
}
