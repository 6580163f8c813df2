import type { Operation } from '../../tier/operations.js';
import type { Deadline } from '../../tier/tier.js';
import { encodeOperation, keysOf } from './batch.js';
import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { publishError } from './errors.js';
import { Fence, type FencedReply } from './fence.js';
import type { Keyspace } from './keyspace.js';
import { APPLY, APPLY_WITH_UPDATES } from './lua.js';
import { publish } from './publish.js';
import { slotOf } from './slots.js';

/** How one tier's messages are sent. */
export interface Sender {
  readonly keyspace: Keyspace;
  /** '' if nothing is to be published. */
  readonly channel: string;
  readonly messageHead: string;
}

/** By the server's address. */
const fences = new WeakMap<Session, Map<string, Fence>>();

/** Runs operations whose keys may share a script, and resolves to the script's answer to each. */
export async function applyInSlot(
  session: Session,
  slot: number,
  operations: readonly Operation[],
  { keyspace, channel, messageHead }: Sender,
  deadline: Deadline | undefined,
): Promise<unknown[]> {
  const { timeInScripts } = session.features;
  const keys = keysOf(operations, keyspace);
  if (!timeInScripts) keys.push(keyspace.openIn(slotOf(keys[0] as string), '__tierkeep:clock'));
  const script = operations.some(isUpdate) ? APPLY_WITH_UPDATES : APPLY;
  const run = (notAfter: string, batch = operations): Promise<unknown> => {
    const now = Date.now();
    const args: (string | Buffer)[] = [notAfter, channel, messageHead, keyspace.prefixBytes, ''];
    let letters = '';
    for (const operation of batch) letters += encodeOperation(operation, args, now);
    args[4] = letters;
    return script.run(session, slot, keys, args, AS_BYTES);
  };

  let reply: FencedReply;
  const mustFence = operations.some(mayNotLandLate);
  // A lease that is taken late holds others up, so it is fenced where that costs next to nothing.
  const mayFence =
    mustFence || (timeInScripts && operations.some(({ type }) => type === 'acquire'));
  if (!mayFence || deadline === undefined) reply = (await run('')) as FencedReply;
  else {
    const fence = fenceOf(session, slot);
    if (mustFence && !fence.isSet) await fence.set((notAfter) => run(notAfter, []));
    reply = await (fence.isSet || mustFence ? fence.send(deadline, run) : fence.set(run));
  }

  const status = reply[1];
  if (status instanceof Error) throw publishError(status, channel);
  if (Buffer.isBuffer(status)) await publish(session, channel, status.toString(), slot);
  return reply.slice(2);
}

function fenceOf(session: Session, slot: number): Fence {
  const address = session.route.addressOf(slot);
  let byAddress = fences.get(session);
  if (byAddress === undefined) {
    byAddress = new Map();
    fences.set(session, byAddress);
  }
  let fence = byAddress.get(address);
  if (fence === undefined) {
    fence = new Fence();
    byAddress.set(address, fence);
  }
  return fence;
}

function isUpdate({ type }: Operation): boolean {
  return type === 'inspect' || type === 'swap' || type === 'update';
}

/** A late delete only causes a miss, and a late commit still has to pass its guard. */
function mayNotLandLate({ type }: Operation): boolean {
  return type === 'set' || type === 'swap' || type === 'update';
}
