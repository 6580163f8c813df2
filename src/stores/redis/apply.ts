import { encodeMessage, messageHead } from '../../tier/message.js';
import type { LeaseOperation, Operation } from '../../tier/operations.js';
import type { Deadline } from '../../tier/tier.js';
import { type Args, encodeOperation, keysOf, milliseconds, pushEntry } from './batch.js';
import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { publishError } from './errors.js';
import { type FencedReply, fenceOf } from './fence.js';
import type { Keyspace } from './keyspace.js';
import { FILL, FILL_ANSWERS } from './lua/fill.js';
import { APPLY, APPLY_WITH_UPDATES } from './lua.js';
import { publish } from './publish.js';

/** One batch of one tier on its way to Redis. */
export interface Call {
  readonly session: Session;
  readonly keyspace: Keyspace;
  /** '' if nothing is to be published. */
  readonly channel: string;
  readonly processId: string;
  /** Undefined if the cache waits for ever, so that nothing can be late. */
  readonly deadline: Deadline | undefined;
}

type Acquire = Extract<LeaseOperation, { type: 'acquire' }>;
type Commit = Extract<LeaseOperation, { type: 'commit' }>;
type Run = (notAfter: string) => Promise<unknown>;

/** Runs operations whose keys may share a script, and resolves to APPLY's answer to each. */
export function applyInSlot(
  call: Call,
  slot: number,
  operations: readonly Operation[],
): Promise<unknown[]> {
  return operations.every(isPlainMiss)
    ? fill(call, slot, operations)
    : apply(call, slot, operations);
}

async function apply(
  call: Call,
  slot: number,
  operations: readonly Operation[],
): Promise<unknown[]> {
  const { session, keyspace, channel, deadline } = call;
  const keys = keysOf(operations, keyspace);
  if (!session.features.timeInScripts) {
    keys.push(keyspace.openIn(keyspace.slotOf(operations[0]?.key ?? ''), '__tierkeep:clock'));
  }
  const script = operations.some(isUpdate) ? APPLY_WITH_UPDATES : APPLY;
  const run = (notAfter: string, batch = operations): Promise<unknown> => {
    const now = Date.now();
    const args: Args = [notAfter, channel, messageHead(call.processId), keyspace.prefixBytes, ''];
    let letters = '';
    for (const operation of batch) letters += encodeOperation(operation, args, now);
    args[4] = letters;
    return script.run(session, slot, keys, args, AS_BYTES);
  };

  let reply: FencedReply;
  if (deadline !== undefined && operations.some(mayNotLandLate)) {
    const fence = fenceOf(session, slot);
    if (!fence.isSet) await fence.set((notAfter) => run(notAfter, []));
    reply = await fence.send(deadline, run);
  } else {
    reply = await runLeasing(call, slot, operations.some(isAcquire), run);
  }

  const status = reply[1];
  if (status instanceof Error) throw publishError(status, channel);
  if (Buffer.isBuffer(status)) await publish(session, channel, status.toString(), slot);
  return reply.slice(2);
}

async function fill(
  call: Call,
  slot: number,
  operations: readonly Operation[],
): Promise<unknown[]> {
  const { session, keyspace, channel } = call;
  const commits = operations.filter((each): each is Commit => each.type === 'commit');
  const lookups = operations.filter(isAcquire);
  const keys: string[] = [];
  for (const { key } of commits) keys.push(keyspace.leaseKey(key));
  for (const { key } of commits) keys.push(keyspace.fullKey(key));
  for (const { key } of lookups) keys.push(keyspace.fullKey(key));
  for (const { key } of lookups) keys.push(keyspace.leaseKey(key));
  const reply = await runLeasing(call, slot, lookups.length > 0, (notAfter) =>
    FILL.run(session, slot, keys, fillArguments(notAfter, commits, lookups), AS_BYTES),
  );

  let [commitAt, lookupAt] = [2, 2 + commits.length];
  const answers = operations.map(({ type }) => reply[type === 'commit' ? commitAt++ : lookupAt++]);
  if (!answers.includes(FILL_ANSWERS.undecided) && !answers.includes(FILL_ANSWERS.awaited)) {
    return answers;
  }
  const commitsWith = (answer: number) =>
    operations.filter(({ type }, at) => type === 'commit' && answers[at] === answer);
  const undecided = commitsWith(FILL_ANSWERS.undecided);
  const awaited = commitsWith(FILL_ANSWERS.awaited).map(({ key }) => key);
  // A fill outdates nothing, so a crash before this message costs the waiters one poll at most.
  const message =
    channel !== '' && awaited.length > 0 && encodeMessage(call.processId, { keys: awaited });
  const [decided] = await Promise.all([
    undecided.length > 0 ? apply(call, slot, undecided) : [],
    message && publish(session, channel, message, slot),
  ]);
  return answers.map((answer, at) => {
    if (answer === FILL_ANSWERS.awaited) return 1;
    const isRedone = answer === FILL_ANSWERS.undecided && operations[at]?.type === 'commit';
    return isRedone ? decided.shift() : answer;
  });
}

function fillArguments(notAfter: string, commits: Commit[], lookups: Acquire[]): Args {
  const now = Date.now();
  const args: Args = [notAfter, `${commits.length}`];
  for (const { token, packed } of commits) {
    args.push(token);
    pushEntry(args, packed, now);
  }
  if (lookups[0] === undefined) return args;
  const guardTtl = lookups.reduce((longest, each) => Math.max(longest, each.guardTtl), 0);
  args.push(milliseconds(lookups[0].ttl), milliseconds(guardTtl));
  for (const { token } of lookups) args.push(token);
  return args;
}

/** A lease that is taken late holds others up, so it is fenced where that costs next to nothing. */
function runLeasing(
  { session, deadline }: Call,
  slot: number,
  leases: boolean,
  run: Run,
): Promise<FencedReply> {
  if (!leases || deadline === undefined || !session.features.timeInScripts) {
    return run('') as Promise<FencedReply>;
  }
  const fence = fenceOf(session, slot);
  return fence.isSet ? fence.send(deadline, run) : fence.set(run);
}

function isPlainMiss(operation: Operation): boolean {
  if (operation.type === 'acquire') return operation.mode === 'first';
  return operation.type === 'commit' && operation.hasTurn && !operation.replaces;
}

function isAcquire(operation: Operation): operation is Acquire {
  return operation.type === 'acquire';
}

function isUpdate({ type }: Operation): boolean {
  return type === 'inspect' || type === 'swap' || type === 'update';
}

/** A late delete only causes a miss, and a late commit still has to pass its guard. */
function mayNotLandLate({ type }: Operation): boolean {
  return type === 'set' || type === 'swap' || type === 'update';
}
