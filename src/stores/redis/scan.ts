import { ignore, TierError } from '../../support/errors.js';
import type { ClusterRoute } from './connection/route.js';
import type { Session } from './connection/session.js';

const SCAN_COUNT = '1000';

/**
 * The keys of every primary that match `glob`, a bounded batch per round trip. A key may come twice.
 * If a node of a cluster fails, the others are still scanned, and its error is thrown at the end.
 *
 * A key that moves from a node still to be scanned to one already scanned is missed. So if slots
 * were moving there is a second pass: no key moves during both unless it moves twice.
 */
export async function* scan(
  session: Session,
  glob: string,
  filter: readonly string[] = [],
): AsyncGenerator<string[]> {
  const failures = new Map<string, unknown>();
  const pass = async function* (): AsyncGenerator<string[]> {
    for (const address of session.primaries().filter((each) => !failures.has(each))) {
      let cursor = '0';
      try {
        do {
          const command = ['SCAN', cursor, 'MATCH', glob, 'COUNT', SCAN_COUNT, ...filter];
          const [next, keys] = (await session.sendTo(address, command)) as [string, string[]];
          cursor = next;
          yield keys;
        } while (cursor !== '0');
      } catch (error) {
        failures.set(address, error);
      }
    }
  };

  const { route } = session;
  if (route.clustered) {
    const before = await describeSlots(session, route, failures);
    yield [];
    yield* pass();
    const after = await describeSlots(session, route, failures);
    yield [];
    if (after !== before || after.includes('[')) yield* pass();
  } else yield* pass();
  for (const error of failures.values()) throw error;
}

/** Brings the list of primaries up to date, and describes their slots. Moving ones are in brackets. */
async function describeSlots(
  session: Session,
  route: ClusterRoute,
  failures: Map<string, unknown>,
): Promise<string> {
  await route.refresh().catch(ignore);
  const nodes: { id: string; slots: string }[] = [];
  const ask = async (address: string): Promise<void> => {
    const lines = String(await session.sendTo(address, ['CLUSTER', 'NODES'])).split('\n');
    const [id = '', ...fields] = lines.find((line) => line.includes('myself'))?.split(' ') ?? [];
    nodes.push({ id, slots: fields.slice(7).join(' ') });
  };
  await Promise.all(
    session
      .primaries()
      .filter((address) => !failures.has(address))
      .map((address) => ask(address).catch((error) => failures.set(address, error))),
  );
  const layout = nodes
    .map(({ id, slots }) => `${id} ${slots}`)
    .sort()
    .join('\n');
  for (const [, target] of layout.matchAll(/->-(\w+)\]/g)) {
    if (nodes.some(({ id }) => id === target)) continue;
    const message =
      'Keys are moving to a cluster node that cannot be scanned until it owns a slot. Try again.';
    failures.set('', new TierError('TIER_UNAVAILABLE', message));
  }
  return layout;
}
