import type { Write } from '../consistency/call-order.js';
import type { Change } from '../stack/stack.js';
import { callerWrite, type WriteMode } from '../stack/write-plan.js';
import { ignore } from '../support/errors.js';
import { nextTurn } from '../support/timers.js';
import type { Engine } from './engine.js';

/** How many keys of a batch call are handled in one turn of the event loop. */
const SLICE = 1000;

/** Memory alone is quick enough to take any batch whole. */
export function needsSlices({ stack }: Engine, count: number): boolean {
  return count > SLICE && stack.asyncTiers.length > 0;
}

/** Calls `work` for each slice of `items`, with a turn of the event loop between. */
export async function mapSlices<Item, Result>(
  items: readonly Item[],
  work: (slice: Item[]) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let from = 0; from < items.length; from += SLICE) {
    if (from > 0) await nextTurn();
    results.push(work(items.slice(from, from + SLICE)));
  }
  return results;
}

/** A large set or delete. Every change is made before any is sent, so that a refusal writes nothing. */
export async function writeInSlices<Item extends Write>(
  { order, stack, writer }: Engine,
  items: readonly Item[],
  changeFor: (item: Item) => Change,
  mode: WriteMode,
): Promise<void> {
  const timeouts = () => stack.asyncTiers.reduce((sum, tier) => sum + tier.nodes.timeouts, 0);
  const before = timeouts();
  let writes: (Promise<void> | undefined)[] = [];
  for (const { outbox } of stack.asyncTiers) outbox.expected += items.length;
  try {
    await order.inSlices(async (mayGo) => {
      const changes = (await mapSlices(items, (slice) => slice.map(changeFor))).flat();
      writes = await mapSlices(changes, (slice) => {
        const written = writer.write(slice.filter(mayGo), callerWrite(mode, timeouts() > before));
        // It is awaited below, some turns from now.
        written?.catch(ignore);
        return written;
      });
    });
    await Promise.all(writes);
  } finally {
    for (const { outbox } of stack.asyncTiers) outbox.expected -= items.length;
  }
}
