import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode } from './errors.js';
import { WRONG_TYPE } from './lua/basics.js';
import { READ } from './lua.js';
import { groupBySlot } from './slots.js';

/** Runs `work` once per slot, or just once outside a cluster, and puts the answers back in order. */
export function perSlot<Item, Answer>(
  session: Session,
  items: readonly Item[],
  fullKeyOf: (item: Item) => string,
  work: (slot: number, items: readonly Item[]) => Promise<Answer[]>,
): Promise<Answer[]> {
  if (items.length === 0) return Promise.resolve([]);
  if (!session.route.sharded) return work(0, items);
  const answers = new Array<Answer>(items.length);
  const groups = groupBySlot(items.entries(), ([, item]) => fullKeyOf(item));
  const runs = Array.from(groups, async ([slot, group]) => {
    const own = await work(
      slot,
      group.map(([, item]) => item),
    );
    for (const [at, [index]] of group.entries()) answers[index] = own[at] as Answer;
  });
  // A call that has failed must not leave parts of itself on their way behind it.
  return Promise.allSettled(runs).then(() => Promise.all(runs).then(() => answers));
}

/** What each key holds, for `decodeStored`. */
export function readKeys(session: Session, fullKeys: readonly string[]): Promise<unknown[]> {
  return perSlot(session, fullKeys, String, (slot, keys) =>
    keys.length === 1
      ? readOne(session, slot, keys)
      : (READ.run(session, slot, keys, [], AS_BYTES) as Promise<unknown[]>),
  );
}

/** Like `readKeys`, at less cost to the server, but a key of another type looks missing. */
export function peekKeys(session: Session, fullKeys: readonly string[]): Promise<unknown[]> {
  return perSlot(
    session,
    fullKeys,
    String,
    (slot, keys) => session.send(slot, ['MGET', ...keys], AS_BYTES) as Promise<unknown[]>,
  );
}

function readOne(session: Session, slot: number, key: readonly string[]): Promise<unknown[]> {
  return session.send(slot, ['GET', ...key], AS_BYTES).then(
    (stored) => [stored],
    (error) => (hasReplyCode(error, 'WRONGTYPE') ? [WRONG_TYPE] : Promise.reject(error)),
  );
}
