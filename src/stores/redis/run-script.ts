// Operations by the APPLY script, which can carry out any of them.
import { messageHead } from '../../tier/message.js';
import type { Operation } from '../../tier/operations.js';
import { type Args, encodeOperation, letterOf } from './batch.js';
import type { Call } from './call.js';
import { probeKeyIn } from './connection/probe.js';
import { AS_BYTES } from './connection/route.js';
import { publishError } from './errors.js';
import { type FencedReply, fenceOf, NEVER } from './fence.js';
import { FILLED } from './lua/leases.js';
import { APPLY, APPLY_WITH_UPDATES } from './lua.js';
import { publish } from './publish.js';

/** Runs operations whose keys share a slot. Without `hasLeaseKeys`, lease keys are left out. */
export async function runScript(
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
