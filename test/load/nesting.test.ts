import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { range, rowsOf } from '../functions/setup.js';
import { deferred, runScript, settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';

const createCache = useFakeClock();
const fail = () => Promise.reject(new Error('origin'));

/** A query that takes 10 ms, and counts how many run at once. */
function database() {
  const db = {
    now: 0,
    most: 0,
    async query(value?) {
      db.most = Math.max(db.most, ++db.now);
      await new Promise((resolve) => setTimeout(resolve, 10));
      db.now--;
      return value;
    },
  };
  return db;
}

const INNER_LOADS = [
  ['wrap', (cache, query) => (id) => cache.wrap(`user:${id}`, () => query({ id }))],
  ['memoize', (cache, query) => cache.memoize((id) => query({ id }), { name: 'user' })],
  ['loader', (cache, query) => cache.loader((ids) => query(rowsOf(ids)), { name: 'user' }).get],
];

describe.each(INNER_LOADS)('an inner load by %s', (_name, make) => {
  it("runs in its parent's place", async () => {
    const cache = createCache({ concurrency: 10 });
    const db = database();
    const user = make(cache, db.query);
    const pages = watch(Promise.all(range(30).map((id) => cache.wrap(id, () => user(id)))));
    await advance(60, 10);
    expect(pages.value).toEqual(rowsOf(range(30)));
    expect(db.most).toBeLessThanOrEqual(10);
    expect(cache.stats().loads).toMatchObject({ running: 0, queued: 0 });
  });

  it('is part of the trial that waits for it', async () => {
    const cache = createCache({ circuitBreaker: { threshold: 2, halfOpenAfter: 100 } });
    const states = [];
    cache.on('circuit', ({ state }) => states.push(state));
    const user = make(cache, vi.fn(async (value) => value).mockImplementationOnce(fail));
    await expect(cache.wrap('page', () => user(1))).rejects.toThrow('origin');
    await advance(100);
    expect(await cache.wrap('page', () => user(1))).toEqual({ id: 1 });
    expect(states).toEqual(['open', 'half-open', 'closed']);
  });
});

describe('concurrency', () => {
  it("runs one loader's inner loads one at a time in its place, whatever the queue", async () => {
    const cache = createCache({ concurrency: { limit: 1, queue: 0 } });
    const db = database();
    const inner = (id) => cache.wrap(id, () => cache.wrap(`deeper:${id}`, () => db.query(id)));
    const page = watch(cache.wrap('page', () => Promise.all(range(5).map(inner))));
    await advance(50, 10);
    expect([page.value, db.most]).toEqual([range(5), 1]);
  });

  it('bounds the inner loads that wait', async () => {
    const cache = createCache({ concurrency: 1 });
    const gate = deferred();
    const inner = (id) => cache.wrap(id, () => gate.promise);
    const page = cache.wrap('page', () => Promise.allSettled(range(1003).map(inner)));
    await settle();
    gate.resolve();
    const refused = (await page).flatMap(({ reason }) => reason?.code ?? []);
    expect(refused).toEqual(['LOAD_QUEUE_FULL', 'LOAD_QUEUE_FULL']);
  });

  it('queues a refresh like any load, since its starter does not wait for it', async () => {
    const cache = createCache({ concurrency: 1 });
    const refresh = slowLoader();
    await cache.set('user', 'old', 100);
    const gate = deferred();
    const page = watch(
      cache.wrap('page', async () => {
        await cache.wrap('user', refresh.load, 100, 1000);
        await gate.promise;
      }),
    );
    await settle();
    expect(refresh.load).not.toHaveBeenCalled();
    gate.resolve();
    await settle();
    const next = watch(cache.wrap('next', () => 1));
    await settle();
    expect([page.done, refresh.load.mock.calls.length, next.done]).toEqual([true, 1, false]);
    refresh.resolve('new');
    await settle();
    expect(next.value).toBe(1);
  });

  it('keeps the place taken while an inner load outlives its parent', async () => {
    const cache = createCache({ concurrency: 1 });
    const inner = slowLoader();
    await cache.wrap('page', async () => {
      void cache.wrap('user', inner.load);
      await inner.started;
    });
    const next = watch(cache.wrap('next', () => 1));
    await settle();
    expect(next.done).toBe(false);
    inner.resolve('user');
    await settle();
    expect(next.value).toBe(1);
  });

  it('gives no place to what a finished loader left behind', async () => {
    const cache = createCache({ concurrency: 1 });
    const late = vi.fn();
    await cache.wrap('page', () => void setTimeout(() => cache.wrap('late', late), 10));
    void cache.wrap('busy', slowLoader().load);
    await advance(10);
    expect([late.mock.calls.length, cache.stats().loads.queued]).toEqual([0, 1]);
  });
});

describe('a trial that takes long', () => {
  async function withTrial() {
    const cache = createCache({ circuitBreaker: { threshold: 1, halfOpenAfter: 100 } });
    await cache.wrap('a', fail).catch(() => {});
    await advance(100);
    const trial = slowLoader();
    void cache.wrap('trial', trial.load).catch(() => {});
    const other = watch(cache.wrap('other', () => 1));
    await advance(900);
    expect(other.done).toBe(false);
    return { cache, trial, other };
  }

  it('lets the loads behind it run when it succeeds', async () => {
    const { trial, other } = await withTrial();
    trial.resolve('ok');
    await settle();
    expect(other.value).toBe(1);
  });

  it('refuses them after a second, and gives way to a new trial', async () => {
    const { cache, other } = await withTrial();
    await advance(100);
    expect(other.error).toMatchObject({ code: 'CIRCUIT_OPEN' });
    await advance(100);
    expect(await cache.wrap('other', () => 2)).toBe(2);
  });

  it('still closes the circuit if it succeeds late', async () => {
    const { cache, trial } = await withTrial();
    await advance(100);
    trial.resolve('ok');
    await settle();
    expect(await cache.wrap('other', () => 2)).toBe(2);
  });
});

it('runs each batch in the async context of one of its own callers', async () => {
  const storage = new AsyncLocalStorage();
  for (const options of [{}, { batchWindow: 5 }, { concurrency: 1 }, { maxBatchSize: 2 }]) {
    const fetchMany = async (ids) => ids.map((id) => ({ id, tenant: storage.getStore() }));
    const rows = createCache().loader(fetchMany, { name: 'row', ...options });
    const tenants = ['a', 'b', 'c', 'a', 'b', 'a'];
    const answers = tenants.map((tenant, id) =>
      storage.run(tenant, () => rows.get(id, { tenant })),
    );
    await advance(5);
    expect((await Promise.all(answers)).map(({ tenant }) => tenant)).toEqual(tenants);
  }
});

it('tracks no async context until a circuit or a limit is used', async () => {
  const { stdout, stderr } = await runScript(new URL('tracking.fixture.ts', import.meta.url));
  expect([stdout.trim(), stderr]).toEqual(['0 1', '']);
});
