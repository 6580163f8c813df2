// While a slot moves, a command with several keys works only if one node has them all, and a lease
// key seldom exists. So the operations of such a slot go one by one, with a single key where they can.
import { setTimeout as pause } from 'node:timers/promises';
import type { Operation } from '../../tier/operations.js';
import { endsLeaseKey } from './batch.js';
import type { Call } from './call.js';
import type { Session } from './connection/session.js';
import { isSlotMoving } from './errors.js';
import { runScript } from './run-script.js';

/** How long into a move, in ms, an operation that needs both keys waits for it. Most are over by then. */
const PATIENCE = 400;
const RETRY_PAUSE = 10;
/** A slot that was last seen moving this long ago is in another move now. */
const MOVE_REMEMBERED = 10_000;

/** When each slot was first and last seen moving. */
const moves = new WeakMap<Session, Map<number, { first: number; last: number }>>();

/** Runs operations whose keys share a slot. If that slot is moving, only its own operations fail. */
export function applyInSlot(
  call: Call,
  slot: number,
  batch: readonly Operation[],
): Promise<unknown[]> {
  return runScript(call, slot, batch).catch((error) => {
    if (!isSlotMoving(error)) throw error;
    const lastOfKey = new Map<string, Promise<unknown>>();
    const answers = batch.map((operation) => {
      const apply = () => applyAlone(call, slot, operation);
      const answer = lastOfKey.get(operation.key)?.then(apply) ?? apply();
      lastOfKey.set(operation.key, answer);
      return answer;
    });
    return Promise.allSettled(answers).then(() => Promise.all(answers));
  });
}

async function applyAlone(call: Call, slot: number, operation: Operation): Promise<unknown> {
  const { session, keyspace } = call;
  const endsLease = endsLeaseKey(operation);
  const isLookup = operation.type === 'acquire' && ['first', 'if-absent'].includes(operation.mode);
  // A load that starts between this and the write began after the write was called.
  if (endsLease) await session.send(slot, ['UNLINK', keyspace.leaseKey(operation.key)]);
  for (;;) {
    try {
      return (await runScript(call, slot, [operation], !endsLease && !isLookup))[0];
    } catch (error) {
      if (!isSlotMoving(error)) throw error;
      // The rest of the batch waits too, so a move that is stuck is not waited for again and again.
      if (ageOfMove(session, slot) > PATIENCE) return error;
      await pause(RETRY_PAUSE);
    }
  }
}

function ageOfMove(session: Session, slot: number): number {
  const bySlot = moves.get(session) ?? new Map();
  const now = performance.now();
  const known = bySlot.get(slot);
  const first = known && now - known.last < MOVE_REMEMBERED ? known.first : now;
  moves.set(session, bySlot.set(slot, { first, last: now }));
  return now - first;
}
