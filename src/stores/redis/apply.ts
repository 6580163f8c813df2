import { ignore } from '../../support/errors.js';
import { encodeMessage } from '../../tier/message.js';
import type { Operation } from '../../tier/operations.js';
import type { Call } from './call.js';
import { announceBehind, sharesMessages, writeUnannounced } from './cluster-writes.js';
import { AWAITED } from './lua/leases.js';
import { applyInSlot } from './moving-slot.js';
import { takePlainly } from './plain-take.js';
import { publish } from './publish.js';
import { perSlot } from './reads.js';

/** Sends each operation the cheapest way, and resolves to the answers in the APPLY script's form. */
export async function applyAll(call: Call, operations: readonly Operation[]): Promise<unknown[]> {
  const taking = operations.map((operation, at) => {
    // Operations on one key stand together, and only a script keeps them in order.
    const { key } = operation;
    const isAlone = operations[at - 1]?.key !== key && operations[at + 1]?.key !== key;
    return isAlone ? takePlainly(call, operation) : undefined;
  });
  const others = operations.filter((_, at) => taking[at] === undefined);
  if (others.length === operations.length) return applyByScripts(call, operations);

  const applying = applyByScripts(call, others);
  applying.catch(ignore);
  const answers = await Promise.all(taking);
  const applied = (await applying).values();
  const undecided: number[] = [];
  for (let at = 0; at < answers.length; at++) {
    if (taking[at] === undefined) answers[at] = applied.next().value;
    else if (answers[at] instanceof Error) throw answers[at];
    else if (answers[at] === undefined) undecided.push(at);
  }
  if (undecided.length === 0) return answers;
  const decided = await applyByScripts(
    call,
    undecided.map((at) => operations[at] as Operation),
  );
  for (const [index, at] of undecided.entries()) answers[at] = decided[index];
  return answers;
}

async function applyByScripts(call: Call, operations: readonly Operation[]): Promise<unknown[]> {
  const { session, keyspace, channel, processId } = call;
  const written =
    operations.length > 1 && sharesMessages(call) ? new Map<string, string[]>() : undefined;
  const applying = perSlot(
    session,
    operations,
    ({ key }) => keyspace.slotOf(key),
    (slot, batch) =>
      (written && writeUnannounced(call, slot, batch, written)) ?? applyInSlot(call, slot, batch),
  );
  const answers = await (written?.size ? announceBehind(call, written, applying) : applying);
  if (channel === '' || !answers.includes(AWAITED)) return answers;

  // This outdates nothing, so a message that is lost costs the waiters one poll at most.
  const awaited = operations.filter((_, at) => answers[at] === AWAITED);
  const keysOf = (type: string) => awaited.flatMap((each) => (each.type === type ? each.key : []));
  const message = encodeMessage(processId, { keys: keysOf('commit'), released: keysOf('release') });
  const node = session.route.addressOf(keyspace.slotOf(awaited[0]?.key ?? ''));
  await publish(session, channel, message, node).catch(ignore);
  return answers;
}
