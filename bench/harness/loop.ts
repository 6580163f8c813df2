import { setImmediate as nextTurn } from 'node:timers/promises';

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
    await Promise.all(Array.from({ length: callers }, caller));
    return { calls: next - first, ms: performance.now() - start };
  };
}

export function perSecond({ calls, ms }: Round): number {
  return (calls / ms) * 1000;
}
