import { ignore } from '../../support/errors.js';
import { encodeMessage, messageHead } from '../../tier/message.js';
import type { Operation } from '../../tier/operations.js';
import type { Deadline } from '../../tier/tier.js';
import {
  type Args,
  encodeOperation,
  endsLeaseKey,
  letterOf,
  milliseconds,
  textAndTtl,
} from './batch.js';
import { probeKeyIn } from './connection/probe.js';
import { AS_BYTES, type Command } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode, isErrorReply, isSlotMoving, publishError } from './errors.js';
import { type FencedReply, fenceOf, NEVER } from './fence.js';
import type { Keyspace } from './keyspace.js';
import { isLease, newLease } from './lease-text.js';
import { AWAITED } from './lua/leases.js';
import { APPLY, APPLY_WITH_UPDATES, WRITE } from './lua.js';
import { publish } from './publish.js';
import { perSlot } from './reads.js';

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

type Acquire = Extract<Operation, { type: 'acquire' }>;

/** How long, in ms, lookups go by script after a server has refused one as a plain command. */
const PLAIN_LOOKUP_PAUSE = 60_000;
const plainLookupsFrom = new WeakMap<Session, number>();

/** Resolves to the APPLY script's answer to each operation. */
export async function applyAll(call: Call, operations: readonly Operation[]): Promise<unknown[]> {
  const { session, keyspace, channel, processId } = call;
  const { route, features } = session;
  // A cluster passes each message to every node, so the writes of a batch share one for each node.
  const shares = route.clustered && features.publishInScripts && features.timeInScripts;
  const written =
    shares && channel !== '' && operations.length > 1 ? new Map<string, string[]>() : undefined;
  const applying = perSlot(
    session,
    operations,
    ({ key }) => keyspace.slotOf(key),
    (slot, batch) =>
      takePlainly(call, slot, batch) ??
      (written && writeUnannounced(call, slot, batch, written)) ??
      applyInSlot(call, slot, batch),
  );
  const answers = await (written?.size ? announceBehind(call, written, applying) : applying);
  if (channel === '' || !answers.includes(AWAITED)) return answers;

  // This outdates nothing, so a message that is lost costs the waiters one poll at most.
  const awaited = (type: string) =>
    operations.filter((each, at) => each.type === type && answers[at] === AWAITED).map(keyOf);
  const [keys, released] = [awaited('commit'), awaited('release')];
  const node = route.addressOf(keyspace.slotOf(keys[0] ?? released[0] ?? ''));
  await publish(session, channel, encodeMessage(processId, { keys, released }), node).catch(ignore);
  return answers;
}

/** Runs operations whose keys may share a script. */
function applyInSlot(call: Call, slot: number, batch: readonly Operation[]): Promise<unknown[]> {
  return runScript(call, slot, batch).catch((error) =>
    isSlotMoving(error) ? applyKeyByKey(call, slot, batch) : Promise.reject(error),
  );
}

async function runScript(
  call: Call,
  slot: number,
  batch: readonly Operation[],
  hasLeaseKeys = true,
): Promise<unknown[]> {
  const { session, keyspace, channel, deadline } = call;
  const script = batch.some(isUpdate) ? APPLY_WITH_UPDATES : APPLY;
  const send = (notAfter: string, operations = batch): Promise<unknown> => {
    const now = Date.now();
    const keys: string[] = [];
    const args: Args = [notAfter, ''];
    let letters = '';
    for (const operation of operations) {
      const letter = hasLeaseKeys ? letterOf(operation) : letterOf(operation).toLowerCase();
      letters += letter;
      encodeOperation(operation, letter, keyspace, keys, args, now);
    }
    args[1] = letters;
    if (notAfter !== '' && !session.features.timeInScripts) keys.push(probeKeyIn(keyspace, slot));
    if (channel !== '' && operations.some(mayAnnounce)) {
      args.push(channel, messageHead(call.processId), keyspace.prefixBytes);
    }
    return script.run(session, slot, keys, args, AS_BYTES);
  };

  let reply: FencedReply;
  if (deadline !== undefined && batch.some(mayNotLandLate)) {
    const fence = fenceOf(session, slot);
    if (!fence.isSet) await fence.set((notAfter) => send(notAfter, []));
    reply = await fence.send(deadline, send);
  } else if (batch.some(isAcquire)) {
    // A lease that is taken late is left behind, so it is fenced where that costs no round trip.
    const fence = fenceOf(session, slot);
    reply = await (deadline && fence.isSet ? fence.send(deadline, send) : fence.set(send));
  } else reply = (await send(batch.some(needsClock) ? NEVER : '')) as FencedReply;

  const status = reply[1];
  if (status instanceof Error) throw publishError(status, channel);
  if (Buffer.isBuffer(status))
    await publish(session, channel, `${status}`, session.route.addressOf(slot));
  return reply.slice(2);
}

/**
 * With shards a lookup seldom shares a script, and a plain command costs Redis far less. This one
 * reads the key, and leases it if it is absent. Whatever else it meets is left to the script.
 */
function takePlainly(
  call: Call,
  slot: number,
  batch: readonly Operation[],
): Promise<unknown[]> | undefined {
  const { session, keyspace } = call;
  const take = batch[0] as Operation;
  if (!session.route.sharded || batch.length > 1 || !isAcquire(take)) return undefined;
  if (take.mode !== 'first' || take.isRepeat) return undefined;
  const now = fenceOf(session, slot).serverTime();
  if (now === undefined || performance.now() < (plainLookupsFrom.get(session) ?? 0))
    return undefined;

  const lease = newLease(take.token, Math.floor(now + take.ttl));
  const key = keyspace.fullKey(take.key);
  const command = ['SET', key, lease, 'NX', 'GET', 'PX', milliseconds(take.life)];
  return session.send(slot, command, AS_BYTES).then(
    (found) => {
      if (found === null) return [1];
      return isLease(found as Buffer) ? applyInSlot(call, slot, batch) : [found];
    },
    (error) => {
      // Redis 6 lacks this form, and a server that is full or read-only refuses it even for a hit.
      if (!isErrorReply(error)) throw error;
      plainLookupsFrom.set(session, performance.now() + PLAIN_LOOKUP_PAUSE);
      return applyInSlot(call, slot, batch);
    },
  );
}

/**
 * Sends a set or a delete once, straight to its node, and lists its key in `written` for the message
 * that is to follow it there. If it has to be sent again, that message has gone ahead of it, so it
 * goes by the script that announces its own writes.
 */
function writeUnannounced(
  call: Call,
  slot: number,
  batch: readonly Operation[],
  written: Map<string, string[]>,
): Promise<unknown[]> | undefined {
  const { session, keyspace, deadline } = call;
  const write = batch[0] as Operation;
  if (batch.length > 1 || letterOf(write) !== 'W') return undefined;
  const [text, ttl] = textAndTtl(write.type === 'set' ? write.packed : undefined, Date.now());
  const keys = [keyspace.fullKey(write.key), keyspace.leaseIn(slot, write.key)];
  let command: Command = ['UNLINK', ...keys];
  if (text !== '') {
    const notAfter = deadline ? fenceOf(session, slot).limitFor(deadline) : NEVER;
    if (notAfter === undefined) return undefined;
    command = WRITE.command(session, keys, ttl ? [notAfter, text, 'PX', ttl] : [notAfter, text]);
  }

  const address = session.route.addressOf(slot);
  if (written.get(address)?.push(write.key) === undefined) written.set(address, [write.key]);
  return session.sendTo(address, command).then(
    (reply) => (reply === 0 && text !== '' ? applyInSlot(call, slot, batch) : [1]),
    (error) => {
      if (!isErrorReply(error)) throw error;
      // A run that comes too late does nothing, but leaves the script with the node.
      if (hasReplyCode(error, 'NOSCRIPT'))
        WRITE.run(session, slot, keys.slice(0, 1), ['0']).catch(ignore);
      return applyInSlot(call, slot, batch);
    },
  );
}

/** A node runs the commands of one connection in order, so nobody hears of a write before it is done. */
async function announceBehind(
  { session, channel, processId }: Call,
  written: Map<string, string[]>,
  applying: Promise<unknown[]>,
): Promise<unknown[]> {
  let failure: Error | undefined;
  const messages = Array.from(written, ([address, keys]) =>
    session
      .sendTo(address, ['PUBLISH', channel, encodeMessage(processId, { keys })])
      .catch((error) => {
        failure = publishError(error, channel);
      }),
  );
  const answers = await applying;
  await Promise.all(messages);
  if (failure !== undefined) throw failure;
  return answers;
}

/**
 * While a slot moves, a command with several keys works only if one node has them all, and a lease key
 * seldom exists. So each write ends the lease by a command of its own, first. What needs both keys in
 * one step fails alone.
 */
async function applyKeyByKey(
  call: Call,
  slot: number,
  batch: readonly Operation[],
): Promise<unknown[]> {
  const answers: unknown[] = [];
  for (const operation of batch) {
    const endsLease = endsLeaseKey(operation);
    const isLookup = isAcquire(operation) && operation.mode === 'if-absent';
    try {
      if (endsLease)
        await call.session.send(slot, ['UNLINK', call.keyspace.leaseKey(operation.key)]);
      answers.push(...(await runScript(call, slot, [operation], !endsLease && !isLookup)));
    } catch (error) {
      if (!isSlotMoving(error)) throw error;
      answers.push(error);
    }
  }
  return answers;
}

function keyOf({ key }: Operation): string {
  return key;
}

function isAcquire(operation: Operation): operation is Acquire {
  return operation.type === 'acquire';
}

function isUpdate({ type }: Operation): boolean {
  return type === 'inspect' || type === 'swap' || type === 'update';
}

function needsClock({ type }: Operation): boolean {
  return type === 'renew' || type === 'release';
}

function mayAnnounce(operation: Operation): boolean {
  if (operation.type === 'commit') return operation.replaces;
  return !isAcquire(operation) && !needsClock(operation);
}

/** A late delete only causes a miss, and a late commit still has to pass its guard. */
function mayNotLandLate({ type }: Operation): boolean {
  return type === 'set' || type === 'swap' || type === 'update';
}
