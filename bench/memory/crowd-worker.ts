import { equal } from 'node:assert/strict';
import { setImmediate as nextIteration } from 'node:timers/promises';
import { type Setup, TTL } from '../contenders/contender.js';
import { openTierkeep } from '../contenders/tierkeep.js';
import { median } from '../harness/numbers.js';
import { cpuTime, serve } from '../harness/serve.js';

export type Crowd = keyof Awaited<ReturnType<typeof crowdsOn>>;

async function crowdsOn(config: Setup) {
  const cache = await openTierkeep(config, {}, { ttl: TTL, storeTimeout: '1m' });
  let runs = 0;

  /** Invalidates the tag of each of `count` loads while all of them are running. */
  async function invalidate(count: number, tagOf: (key: string) => string): Promise<void> {
    const keys = Array.from({ length: count }, (_, n) => `${runs}:${n}`);
    const ends: ((value: number) => void)[] = [];
    const load = () => new Promise((end) => ends.push(end));
    const loads = keys.map((key) => cache.wrap(key, load, { tags: [tagOf(key)] }));
    while (ends.length < count) await nextIteration();
    await Promise.all(keys.map((key) => cache.invalidateTags([tagOf(key)])));
    for (const end of ends) end(1);
    await Promise.all(loads);
    equal(await cache.get(`${runs++}:0`), undefined);
  }

  return {
    'invalidateTags beside as many loads': (count: number) => invalidate(count, (key) => key),
    'The same, all with one tag': (count: number) => invalidate(count, () => 'all'),
    async 'flush, each after a non-blocking set'(count: number) {
      const calls = Array.from({ length: count }, (_, n) => [
        cache.set(`key:${n}`, n, { nonBlocking: true }),
        cache.flush(),
      ]);
      await Promise.all(calls.flat());
      equal(cache.health().tiers.at(-1)?.pendingWrites, 0);
    },
  };
}

export async function create(config: Setup) {
  const crowds = await crowdsOn(config);
  return {
    /** The median CPU time per call, in ms. */
    async measure(crowd: Crowd, count: number, runs: number) {
      const times: number[] = [];
      for (let run = 0; run < runs; run++) {
        const before = cpuTime();
        await crowds[crowd](count);
        times.push((cpuTime() - before) / count);
      }
      return median(times);
    },
  };
}

serve(create);
