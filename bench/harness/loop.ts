import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises';

export interface Round {
  calls: number;
  ms: number;
}

export interface Work<T> {
  /** Makes call number `n`. The numbers go on from one round to the next. */
  call(n: number): Promise<T>;
  isRight(result: T, n: number): boolean;
}

/** Calls that never leave the process would otherwise starve its timers and sockets. */
const CALLS_PER_TURN = 8192;
/** Reading the clock costs about as much as the fastest call that is measured. */
const CALLS_PER_CLOCK = 256;

/** The measured loop: each of the callers makes its next call when its last one has been answered. */
export function createLoop<T>({ call, isRight }: Work<T>, callers: number) {
  let next = 0;
  return async (ms: number): Promise<Round> => {
    const first = next;
    const start = performance.now();
    let isOver = false;

    async function caller(): Promise<void> {
      while (!isOver) {
        const n = next++;
        const result = await call(n);
        if (!isRight(result, n)) throw new Error(`Call ${n} gave ${JSON.stringify(result)}.`);
        if (n % CALLS_PER_CLOCK !== 0) continue;
        if (n % CALLS_PER_TURN === 0) await nextTurn();
        isOver = performance.now() - start >= ms;
      }
    }
    await together(callers, caller);
    return { calls: next - first, ms: performance.now() - start };
  };
}

export function perSecond({ calls, ms }: Round): number {
  return (calls / ms) * 1000;
}

/**
 * Starts calls at a steady rate whether or not earlier ones have been answered, as traffic does.
 * `start` is told when its call was due, so that a stall of the process counts as latency.
 */
export async function steadily(
  callsPerSecond: number,
  ms: number,
  start: (dueAt: number) => void,
): Promise<void> {
  const begin = performance.now();
  for (let n = 0; n < (callsPerSecond * ms) / 1000; n++) {
    const dueAt = begin + (n * 1000) / callsPerSecond;
    while (performance.now() < dueAt) await pause(dueAt - performance.now());
    start(dueAt);
  }
}

/** Runs `count` copies of `task` at once. */
export function together<T>(count: number, task: () => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, task));
}
