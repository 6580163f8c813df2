// Operations by the APPLY script, which can carry out any of them.
import { messageHead } from '../../tier/message.js';
import type { Operation } from '../../tier/operations.js';
import { type Args, encodeOperation, endsLeaseKey, letterOf } from './batch.js';
import type { Call } from './call.js';
import { probeKeyIn } from './connection/probe.js';
import { AS_BYTES } from './connection/route.js';
import { isSlotMoving, publishError } from './errors.js';
import { type FencedReply, fenceOf, NEVER } from './fence.js';
import { FILLED } from './lua/leases.js';
import { APPLY, APPLY_WITH_UPDATES } from './lua.js';
import { publish } from './publish.js';

/** Runs operations whose keys may share a script. */
export function applyInSlot(
  call: Call,
  slot: number,
  batch: readonly Operation[],
): Promise<unknown[]> {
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
  return reply.length > 2 ? reply.slice(2) : batch.map(() => FILLED);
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
    const isLookup = operation.type === 'acquire' && operation.mode === 'if-absent';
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

function isAcquire({ type }: Operation): boolean {
  return type === 'acquire';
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
