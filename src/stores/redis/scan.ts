import { TierError } from '../../support/errors.js';
import { PROBE_KEY } from '../../tier/keys.js';
import type { Session } from './connection/session.js';
import type { Keyspace } from './keyspace.js';
import { slotOf } from './slots.js';

const SCAN_COUNT = '1000';

/**
 * The keys of every primary that match `glob`, a bounded batch per round trip. A key may come twice.
 *
 * A key that moves from a node still to be scanned to one already scanned is missed. So if slots
 * were moving there is a second pass: no key moves during both unless it moves twice.
 */
export async function* scan(
  session: Session,
  keyspace: Keyspace,
  glob: string,
  filter: readonly string[] = [],
): AsyncGenerator<string[]> {
  const pass = async function* (): AsyncGenerator<string[]> {
    for (const address of session.primaries()) {
      let cursor = '0';
      do {
        const command = ['SCAN', cursor, 'MATCH', glob, 'COUNT', SCAN_COUNT, ...filter];
        const [next, keys] = (await session.sendTo(address, command)) as [string, string[]];
        cursor = next;
        yield keys;
      } while (cursor !== '0');
    }
  };
  if (!session.route.clustered) return yield* pass();

  const before = await layoutOf(session, keyspace);
  yield [];
  yield* pass();
  const after = await layoutOf(session, keyspace);
  yield [];
  if (after !== before || after.includes('[')) yield* pass();
}

/** A key in each primary's share of the slots, which is never written. */
export async function probeKeys(session: Session, keyspace: Keyspace): Promise<string[]> {
  if (!session.route.clustered) return [keyspace.fullKey(PROBE_KEY)];
  type Range = [first: number, last: number, primary: [host: string, port: number, id: string]];
  const anySlot = slotOf(keyspace.fullKey(PROBE_KEY));
  const ranges = (await session.send(anySlot, ['CLUSTER', 'SLOTS'])) as Range[];
  const slots = new Map(ranges.map(([first, , [, , id]]) => [id, first]));
  return Array.from(slots.values(), (slot) => keyspace.leaseIn(slot, PROBE_KEY));
}

/** Brings the list of primaries up to date, and describes their slots. Moving ones are in brackets. */
async function layoutOf(session: Session, keyspace: Keyspace): Promise<string> {
  // The client learns of a new primary only by being redirected to it.
  const keys = await probeKeys(session, keyspace);
  await Promise.all(keys.map((key) => session.send(slotOf(key), ['EXISTS', key])));

  const nodes = await Promise.all(
    session.primaries().map(async (address) => {
      const lines = String(await session.sendTo(address, ['CLUSTER', 'NODES'])).split('\n');
      const [id = '', ...fields] = lines.find((line) => line.includes('myself'))?.split(' ') ?? [];
      return { id, slots: fields.slice(7).join(' ') };
    }),
  );
  const layout = nodes
    .map(({ id, slots }) => `${id} ${slots}`)
    .sort()
    .join('\n');
  for (const [, target] of layout.matchAll(/->-(\w+)\]/g)) {
    if (nodes.some(({ id }) => id === target)) continue;
    throw new TierError(
      'TIER_UNAVAILABLE',
      'Keys are moving to a cluster node that cannot be scanned until it owns a slot. Try again.',
    );
  }
  return layout;
}
