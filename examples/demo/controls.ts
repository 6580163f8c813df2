import { Router } from 'express';
import { AggregatorRegistry, register } from 'prom-client';
import { countAnswers } from './answers.js';
import { SEEDED_USERS } from './database.js';
import { offerTasks } from './fleet.js';
import type { Service } from './service.js';

const STAMPEDE_CALLS = 500;
const STAMPEDE_USER = 1;
const TRAFFIC_CALLS = 40;

/** The routes that watch and exercise the cache. Each speaks for all the workers. */
export function controlRoutes({ cache, db, users }: Service): Router {
  const answers = countAnswers(cache);
  let heard = 0;
  cache.on('invalidated', ({ keys, tags }) => {
    heard += keys.length + tags.length;
  });
  const everyWorker = offerTasks({
    status: async () => ({
      stats: cache.stats(),
      health: cache.health(),
      queries: db.queries,
      heard,
      answers,
    }),
    metrics: () => register.getMetricsAsJSON(),
    async stampede() {
      const before = loadsOfStampedeUser;
      await Promise.all(Array.from({ length: STAMPEDE_CALLS }, () => users.get(STAMPEDE_USER)));
      return loadsOfStampedeUser - before;
    },
    async traffic() {
      // A few users are read often and most are read rarely, so that every tier has its share.
      const pick = () => 2 + Math.floor((SEEDED_USERS - 1) * Math.random() ** 4);
      return (await users.getMany(Array.from({ length: TRAFFIC_CALLS }, pick))).length;
    },
  });
  let loadsOfStampedeUser = 0;
  cache.on('load', ({ key }) => {
    if (key === `user:"${STAMPEDE_USER}"`) loadsOfStampedeUser++;
  });

  return Router()
    .get('/cache-status', async (_req, res) => {
      const all = await everyWorker('status');
      const total = (read: (worker: (typeof all)[number]) => number | undefined) =>
        sum(all.map((worker) => read(worker) ?? 0));
      res.set('Cache-Control', 'no-store').json({
        workers: all.length,
        hits: total(({ stats }) => stats.hits),
        misses: total(({ stats }) => stats.misses),
        size: await countKeys(cache),
        loads: {
          running: total(({ stats }) => stats.loads.running),
          queued: total(({ stats }) => stats.loads.queued),
        },
        queries: total(({ queries }) => queries),
        heard: total((worker) => worker.heard),
        answers: {
          tiers: answers.tiers.map((_, at) => total((worker) => worker.answers.tiers[at])),
          shared: total((worker) => worker.answers.shared),
          loaded: total((worker) => worker.answers.loaded),
        },
        tiers: cache.health().tiers.map(({ kind }, at) => ({
          kind,
          hits: total(({ stats }) => stats.tiers[at]?.hits),
          state: all.every(({ health }) => health.tiers[at]?.state === 'up') ? 'up' : 'down',
        })),
      });
    })
    .get('/metrics', async (_req, res) => {
      const merged = AggregatorRegistry.aggregate(await everyWorker('metrics'));
      res.type(merged.contentType).send(await merged.metrics());
    })
    .delete('/cache', async (_req, res) => {
      await cache.clear();
      res.sendStatus(204);
    })
    .post('/stampede', async (_req, res) => {
      await users.invalidate(STAMPEDE_USER);
      const loads = await everyWorker('stampede');
      res.json({ calls: STAMPEDE_CALLS * loads.length, loads: sum(loads) });
    })
    .post('/traffic', async (_req, res) => {
      res.json({ calls: sum(await everyWorker('traffic')) });
    });
}

/** Null while a tier cannot list its keys. */
async function countKeys(cache: Service['cache']): Promise<number | null> {
  try {
    let count = 0;
    for await (const _key of cache.keys()) count++;
    return count;
  } catch {
    return null;
  }
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}
