import { equal } from 'node:assert/strict';
import { setTimeout as pause } from 'node:timers/promises';
import type { Setup } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { steadily, together } from '../harness/loop.js';
import { serve, sharedClock } from '../harness/serve.js';

const COUNTER = 'counter';

export async function create(config: Setup) {
  const cache = await openContender(config);
  const total = async () => Number((await cache.get(COUNTER)) ?? 0);
  // With no atomic increment, a user reads and then writes.
  const increment = cache.increment ?? (async (key) => cache.set(key, (await total()) + 1));
  const waitUntil = (time: number) => pause(Math.max(0, time - sharedClock()));

  return {
    async askForMissingRow(startAt: number, rate: number, ms: number, loadTime: number) {
      const wrap = cache.wrapMissing ?? cache.wrap;
      let loads = 0;
      async function load(): Promise<undefined> {
        loads++;
        await pause(loadTime);
      }
      async function ask(dueAt: number): Promise<number> {
        equal(await wrap('missing', load), undefined);
        return performance.now() - dueAt;
      }
      const calls: Promise<number>[] = [];
      await waitUntil(startAt);
      await steadily(rate, ms, (dueAt) => calls.push(ask(dueAt)));
      const latencies = await Promise.all(calls);
      return { latencies, loads };
    },

    /** Gives the latency of each increment that resolved, and how many rejected. */
    async count(startAt: number, callers: number, ms: number) {
      const result = { latencies: [] as number[], failed: 0 };
      await waitUntil(startAt);
      await together(callers, async () => {
        do {
          const start = performance.now();
          await increment(COUNTER).then(
            () => result.latencies.push(performance.now() - start),
            () => result.failed++,
          );
        } while (sharedClock() < startAt + ms);
      });
      return result;
    },

    total,
  };
}

serve(create);
