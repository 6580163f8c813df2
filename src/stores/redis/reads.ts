import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode, isSlotMoving } from './errors.js';
import { WRONG_TYPE } from './lua/basics.js';
import { READ } from './lua.js';
import { slotOf } from './slots.js';

/** Runs `work` once per slot, or just once outside a cluster, and puts the answers back in order. */
function perSlot<Item, Answer>(
  session: Session,
  items: readonly Item[],
  slotOfItem: (item: Item) => number,
  work: (slot: number, items: readonly Item[]) => Promise<Answer[]>,
): Promise<Answer[]> {
  if (items.length === 0) return Promise.resolve([]);
  if (!session.route.sharded) return work(0, items);
  const positions = new Map<number, number[]>();
  for (let at = 0; at < items.length; at++) {
    const slot = slotOfItem(items[at] as Item);
    if (positions.get(slot)?.push(at) === undefined) positions.set(slot, [at]);
  }
  return new Promise((resolve, reject) => {
    const answers = new Array<Answer>(items.length);
    let left = positions.size;
    let failure: { error: unknown } | undefined;
    // A call that has failed must not leave parts of itself on their way behind it.
    const ended = (): void => {
      if (--left === 0) failure ? reject(failure.error) : resolve(answers);
    };
    const failed = (error: unknown): void => {
      failure ??= { error };
      ended();
    };
    for (const [slot, own] of positions) {
      const group = own.map((at) => items[at] as Item);
      work(slot, group).then((results) => {
        for (let at = 0; at < own.length; at++) answers[own[at] as number] = results[at] as Answer;
        ended();
      }, failed);
    }
  });
}

/** What each key holds, for `decodeStored`. */
export function readKeys(session: Session, fullKeys: readonly string[]): Promise<unknown[]> {
  return readWith(session, fullKeys, async (slot, keys) => {
    // Values that pass through Lua are copied and hashed, and large ones would stall the server.
    const [values, count] = await Promise.all([
      session.send(slot, ['MGET', ...keys], AS_BYTES) as Promise<unknown[]>,
      session.send(slot, ['EXISTS', ...keys]),
    ]);
    const hasOtherType = (count as number) > values.filter((value) => value !== null).length;
    return hasOtherType ? READ.run(session, slot, keys, [], AS_BYTES) : values;
  });
}

/** Like `readKeys`, at less cost to the server, but a key of another type may look missing. */
export function peekKeys(session: Session, fullKeys: readonly string[]): Promise<unknown[]> {
  return readWith(session, fullKeys, (slot, keys) =>
    session.send(slot, ['MGET', ...keys], AS_BYTES),
  );
}

function readWith(
  session: Session,
  fullKeys: readonly string[],
  readMany: (slot: number, keys: readonly string[]) => Promise<unknown>,
): Promise<unknown[]> {
  return perSlot(session, fullKeys, slotOf, (slot, keys) => {
    if (keys.length === 1) return readOne(session, slot, keys);
    return readMany(slot, keys).catch(async (error) => {
      if (!isSlotMoving(error)) throw error;
      return (await Promise.all(keys.map((key) => readOne(session, slot, [key])))).flat();
    }) as Promise<unknown[]>;
  });
}

function readOne(session: Session, slot: number, key: readonly string[]): Promise<unknown[]> {
  return session.send(slot, ['GET', ...key], AS_BYTES).then(
    (stored) => [stored],
    (error) => (hasReplyCode(error, 'WRONGTYPE') ? [WRONG_TYPE] : Promise.reject(error)),
  );
}
