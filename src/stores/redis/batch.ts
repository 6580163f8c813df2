import { isUtf8 } from 'node:buffer';
import { toError, ValueError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { Codec } from '../codec/index.js';
import { commandError } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { WRONG_TYPE } from './lua/basics.js';
import { PLACEHOLDER } from './lua/leases.js';

export type Args = (string | Buffer)[];

const MODE_LETTERS = { first: 'a', 'if-absent': 'a', 'if-free': 'f', share: 'h', steal: 't' };
const ACTION_LETTERS = { add: '=', increment: '+', take: 'x' };
const LEASE_STATES = ['busy', 'held', 'shared'] as const;
const UPDATE_STATES = ['undecided', 'absent', 'live'] as const;
/** node-redis joins a command's text arguments into one string, which has a greatest length. */
const LONGEST_TEXT_ARGUMENT = 65_536;

/** The keys that the APPLY script takes for these operations. */
export function keysOf(operations: readonly Operation[], keyspace: Keyspace): string[] {
  const keys: string[] = [];
  for (const operation of operations) {
    const { key, type } = operation;
    const slot = keyspace.slotOf(key);
    keys.push(keyspace.fullKey(key), keyspace.leaseIn(slot, key));
    if (type === 'acquire' || type === 'release' || (type === 'commit' && !operation.hasTurn)) {
      keys.push(keyspace.openIn(slot, key));
    }
  }
  return keys;
}

/** Adds an operation's arguments for the APPLY script to `args`, and returns its letter. */
export function encodeOperation(operation: Operation, args: Args, now: number): string {
  switch (operation.type) {
    case 'acquire':
      args.push(operation.token, milliseconds(operation.ttl), milliseconds(operation.guardTtl));
      return MODE_LETTERS[operation.mode];
    case 'commit':
      args.push(operation.token, operation.guard === operation.token ? '' : operation.guard);
      pushEntry(args, operation.packed, now);
      if (!operation.hasTurn) return 'o';
      return operation.replaces ? 'C' : 'c';
    case 'set':
    case 'delete':
      pushEntry(args, operation.type === 'set' ? operation.packed : undefined, now);
      return operation.skipPublish ? 'W' : 'w';
    case 'swap':
      args.push(operation.version ?? '');
      pushEntry(args, operation.packed, now);
      if (operation.skipPublish) return 'S';
      return operation.keepsLeases ? 'k' : 's';
    case 'update': {
      const { action, by, packed, tags } = operation;
      const tokens = tags?.stamps.map(([, token]) => ` ${token}`).join('') ?? '';
      pushEntry(args, packed, now);
      args.push(`${by}`, tokens, tags?.valid ? '1' : '', `${now}`);
      return ACTION_LETTERS[action];
    }
    case 'inspect':
      return 'i';
    case 'renew':
      args.push(operation.token, milliseconds(operation.ttl));
      return 'n';
    case 'release':
      args.push(operation.token, operation.guard, milliseconds(operation.openFor));
      return 'r';
  }
}

/** The expiry is relative, so that the server's clock does not matter. No text means a delete. */
export function pushEntry(args: Args, packed: Packed | undefined, now: number): void {
  const left = packed ? keptUntil(packed.entry) - now : 0;
  const text = left > 0 ? (packed?.text ?? '') : '';
  args.push(
    text.length > LONGEST_TEXT_ARGUMENT ? Buffer.from(text) : text,
    left > 0 && left < Infinity ? milliseconds(left) : '',
  );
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
      if (!Array.isArray(answer)) {
        // FILL passes on another load's placeholder, or says 0 for its lease key.
        const entry = decodeStored(answer, codec, now);
        const isLoading = answer === 0 || (entry === undefined && PLACEHOLDER.test(`${answer}`));
        return { entry, lease: isLoading ? 'busy' : 'none' };
      }
      const [state, name, stored] = answer as [0 | 1 | 2, Buffer, unknown];
      const entry = decodeStored(stored, codec, now);
      const lease = LEASE_STATES[state];
      return state ? { entry, lease, guard: `${name}` } : { entry, lease, holder: `${name}` };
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
      return answer === 2 ? 'filled' : answer === 1;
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
