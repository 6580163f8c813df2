// Connections stay open from one turn to the next. Opening them costs a server as much as hundreds
// of requests do, and they open one by one, which leaves a cache less to batch.
import { setImmediate as nextLoop, setTimeout as pause } from 'node:timers/promises';

const POLL_MS = 5;
const PATIENCE_MS = 60_000;
const REST_MS = 10;
/** Under the profiler a process never looks idle. */
const MOST_RESTS = 100;

/** Resolves once this process has had nothing to do for a while. */
export async function rest(): Promise<void> {
  for (let rests = 0; rests < MOST_RESTS; rests++) {
    const start = performance.eventLoopUtilization();
    await pause(REST_MS);
    // On a busy machine the timer can fire ahead of replies that have long been there.
    await nextLoop();
    const { idle, active } = performance.eventLoopUtilization(start);
    if (active < idle / 10) return;
  }
}

/** Lets requests through to `handle` during a turn, and holds them between turns. */
export function createTurns<Request>(connections: number, handle: (request: Request) => unknown) {
  const held: Request[] = [];
  let isOpen = false;

  /** Once every connection's next request is held, the client has had every answer. */
  async function allHeld(): Promise<void> {
    const deadline = performance.now() + PATIENCE_MS;
    while (held.length < connections) {
      if (performance.now() > deadline) {
        throw new Error(`Only ${held.length} of ${connections} connections have a request ready.`);
      }
      await pause(POLL_MS);
    }
  }

  return {
    allHeld,

    arrive(request: Request): void {
      if (isOpen) handle(request);
      else held.push(request);
    },

    /** Serves for about `ms`, and gives the time that it took to end the last request too. */
    async take(ms: number): Promise<number> {
      const start = performance.now();
      isOpen = true;
      // Each in a tick of its own, as from a socket.
      for (const request of held.splice(0)) setImmediate(handle, request);
      await pause(ms);
      isOpen = false;
      await allHeld();
      return performance.now() - start;
    },
  };
}
