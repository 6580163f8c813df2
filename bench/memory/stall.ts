import { setImmediate as nextTurn } from 'node:timers/promises';

/** The longest time for which the event loop did not turn while `work` ran, in ms. */
export async function longestStall(work: () => Promise<unknown>): Promise<number> {
  let longest = 0;
  let last = performance.now();
  let ticker = setImmediate(function tick() {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
    ticker = setImmediate(tick);
  });
  try {
    await work();
    // The stretch that ended the work counts too.
    await nextTurn();
  } finally {
    clearImmediate(ticker);
  }
  return longest;
}
