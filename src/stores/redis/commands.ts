import { isUtf8 } from 'node:buffer';
import { createHash } from 'node:crypto';
import { toError, ValueError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { Codec } from '../codec/index.js';
import { commandError } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { loneFields } from './lease-text.js';
import { WRONG_TYPE } from './lua/basics.js';
import { FILLED, FORCED } from './lua/leases.js';

export type Args = (string | Buffer)[];

const MODE_LETTERS = { first: 'a', 'if-absent': 'A', 'if-free': 'F', share: 'H', steal: 'T' };
const ACTION_LETTERS = { add: 'D', increment: 'I', take: 'X' };
const LEASE_STATES = ['busy', 'held', 'shared'] as const;
const UPDATE_STATES = ['undecided', 'absent', 'live'] as const;
/** node-redis joins a command's text arguments into one string, which has a greatest length. */
const LONGEST_TEXT_ARGUMENT = 65_536;

/** An operation's letter in the APPLY script. It is a capital if the lease key is needed too. */
export function letterOf(operation: Operation): string {
  switch (operation.type) {
    case 'acquire':
      return operation.isRepeat && operation.mode === 'first' ? 'A' : MODE_LETTERS[operation.mode];
    case 'commit':
      if (operation.forced) return 'O';
      return operation.replaces ? 'C' : 'c';
    case 'set':
    case 'delete':
      return operation.skipPublish ? 'q' : 'W';
    case 'swap':
      if (operation.skipPublish) return 'z';
      return operation.keepsLeases ? 's' : 'S';
    case 'update':
      return ACTION_LETTERS[operation.action];
    case 'inspect':
      return 'v';
    case 'renew':
      return 'n';
    case 'release':
      return 'r';
  }
}

/** Whether it needs the lease key only to remove it. */
export function endsLeaseKey(operation: Operation): boolean {
  return 'WSDIX'.includes(letterOf(operation));
}

/** Adds an operation's keys and arguments for the APPLY script. */
export function encodeOperation(
  operation: Operation,
  letter: string,
  keyspace: Keyspace,
  keys: string[],
  args: Args,
  now: number,
): void {
  const { key } = operation;
  if (!('beside' in operation && operation.beside)) keys.push(keyspace.fullKey(key));
  else keys.push(keyspace.leaseKey(key));
  if (letter < 'a') keys.push(keyspace.leaseKey(key));
  switch (operation.type) {
    case 'acquire': {
      const { token, mode, isRepeat, ttl, life } = operation;
      args.push(token, milliseconds(ttl), milliseconds(life));
      // The guard for a new lease. A first try that lands late must not bring back that of its repeat.
      if (letter !== 'a')
        args.push(`${mode === 'steal' ? FORCED : ''}${token}${isRepeat ? '+' : ''}`);
      break;
    }
    case 'commit':
      args.push(letter === 'c' ? loneFields(operation.guard) : operation.guard);
      pushEntry(args, operation.packed, now);
      if (operation.replaces) args.push(operation.version ?? '');
      break;
    case 'set':
    case 'delete':
      pushEntry(args, operation.type === 'set' ? operation.packed : undefined, now);
      break;
    case 'swap':
      args.push(operation.version ?? '');
      pushEntry(args, operation.packed, now);
      break;
    case 'update': {
      const { by, packed, tags } = operation;
      const tokens = tags?.stamps.map(([, token]) => ` ${token}`).join('') ?? '';
      pushEntry(args, packed, now);
      args.push(`${by}`, tokens, tags?.valid ? '1' : '', `${now}`);
      break;
    }
    case 'renew':
    case 'release': {
      const time = operation.type === 'renew' ? operation.ttl : operation.openFor;
      args.push(operation.token, operation.guard, milliseconds(time), milliseconds(operation.life));
    }
  }
}

/** Adds the text and the TTL. That is relative, so that the server's clock does not matter. No text means a delete. */
export function pushEntry(args: Args, packed: Packed | undefined, now: number): Args {
  const left = packed ? keptUntil(packed.entry) - now : 0;
  const text = left > 0 ? (packed?.text ?? '') : '';
  args.push(
    text.length > LONGEST_TEXT_ARGUMENT ? Buffer.from(text) : text,
    left > 0 && left < Infinity ? milliseconds(left) : '',
  );
  return args;
}

export function milliseconds(ttl: number): string {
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
  switch (operation.type) {
    case 'acquire': {
      if (answer === 1) return { entry: undefined, lease: 'held', guard: operation.token };
      if (!Array.isArray(answer)) return { entry: decodeStored(answer, codec, now), lease: 'none' };
      const [state, name, stored, beside] = answer as [0 | 1 | 2, Buffer, unknown, 0 | 1];
      const entry = decodeStored(stored, codec, now);
      const lease = LEASE_STATES[state];
      if (state === 0) return { entry, lease, holder: `${name}` };
      // Redis needs this digest only if the lease is lost, so it is not made to work it out now.
      const version = Buffer.isBuffer(stored)
        ? createHash('sha1').update(stored).digest('hex')
        : undefined;
      return { entry, lease, guard: `${name}`, beside: beside === 1, version };
    }
    case 'inspect': {
      const [version, stored] = answer as [Buffer, unknown];
      return { entry: decodeStored(stored, codec, now), version: version.toString() || undefined };
    }
    case 'update': {
      const [state, stored] = answer as [0 | 1 | 2, unknown];
      // Redis has judged its age, whatever our own clock says.
      return { entry: decodeStored(stored, codec, -Infinity), met: UPDATE_STATES[state] };
    }
    default:
      return answer === FILLED ? 'filled' : answer !== 0;
  }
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
