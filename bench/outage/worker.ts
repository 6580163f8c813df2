import { setTimeout as pause } from 'node:timers/promises';
import type { Setup } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { steadily } from '../harness/loop.js';
import { percentile } from '../harness/numbers.js';
import { makeRows, type Row } from '../harness/rows.js';
import { liveBytes, serve } from '../harness/serve.js';

export type Phase = 'before' | 'frozen' | 'after';

const HOT_KEYS = 200;
const DELETED_KEYS = 20;
/** How long after the load has ended a call may still be answered. */
const GRACE = 3000;

export async function create(config: Setup & { rate: number }) {
  const cache = await openContender(config);
  const rows = makeRows(HOT_KEYS);
  const rowOf = (id: number) => rows[id % HOT_KEYS] as Row;
  const doomed = Array.from({ length: DELETED_KEYS }, (_, id) => `doomed:${id}`);
  const latencies: number[] = [];
  /** When a call of each phase was first answered from Redis. */
  const redisHitAt: Partial<Record<Phase, number>> = {};
  const startedAt: Partial<Record<Phase, number>> = {};
  const counts = { calls: 0, answered: 0, unsettled: 0, unhandled: 0 };
  process.on('unhandledRejection', () => counts.unhandled++);

  /** Of every ten calls, eight are for hot keys, one for a key that only Redis has, one for a new key. */
  async function call(phase: Phase, dueAt: number): Promise<void> {
    const n = counts.calls++;
    const kind = n % 10 === 0 ? 'shared' : n % 10 === 5 ? 'new' : 'hot';
    const id = kind === 'hot' ? n % HOT_KEYS : Math.floor(n / 10);
    let wasLoaded = false;
    const load = async () => {
      wasLoaded = true;
      await pause(1);
      return rowOf(id);
    };
    counts.unsettled++;
    const row = await cache.wrap(`${kind}:${id}`, load).catch(() => undefined);
    counts.unsettled--;
    if (phase === 'frozen') latencies.push(performance.now() - dueAt);
    if (row?.id !== rowOf(id).id) return;
    counts.answered++;
    if (kind === 'shared' && !wasLoaded) redisHitAt[phase] ??= performance.now();
  }

  return {
    /** Another process calls this, so that the measured one has these keys in Redis alone. */
    async share(calls: number) {
      for (let id = 0; id < calls / 10; id++) await cache.set(`shared:${id}`, rowOf(id));
    },

    async warm() {
      for (const row of rows) await cache.set(`hot:${row.id}`, row);
      for (const key of doomed) await cache.set(key, 'old');
    },

    /** Gives the time from the start of the phase to its first answer from Redis, if there was one. */
    async load(phase: Phase, ms: number) {
      startedAt[phase] ??= performance.now();
      await steadily(config.rate, ms, (dueAt) => void call(phase, dueAt));
      const hitAt = redisHitAt[phase];
      return hitAt === undefined ? undefined : hitAt - startedAt[phase];
    },

    deleteSome() {
      for (const key of doomed) cache.del(key).catch(() => {});
    },

    liveBytes,

    async finish() {
      const deadline = performance.now() + GRACE;
      while (counts.unsettled > 0 && performance.now() < deadline) await pause(10);
      const reads = doomed.map((key) => Promise.race([cache.get(key), pause(GRACE)]));
      const outcomes = await Promise.allSettled(reads);
      return {
        calls: counts.calls,
        failed: counts.calls - counts.answered,
        unhandled: counts.unhandled,
        slow: latencies.filter((latency) => latency > 1000).length,
        p50: percentile(latencies, 0.5),
        p99: percentile(latencies, 0.99),
        longest: percentile(latencies, 1),
        revived: outcomes.filter((each) => 'value' in each && each.value === 'old').length,
      };
    },
  };
}

serve(create);
