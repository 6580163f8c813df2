import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { sleep, useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();

const STORING_NOTHING = [
  ['gives undefined', () => undefined, {}],
  ['throws', () => Promise.reject(new Error('origin')), {}],
  ['skips', ({ skip }) => skip(), {}],
  ['is refused by shouldCache', () => 'v', { shouldCache: () => false }],
  ['gives too much', () => 'x'.repeat(200), {}],
];

/** Resolves to how long the call took on the fake clock, whether or not it failed. */
async function timed(call) {
  const since = Date.now();
  await call().catch(() => {});
  return Date.now() - since;
}

describe.each(STORING_NOTHING)('with a loader that %s', (_name, end, options) => {
  const taking = (ms) => (context) => sleep(ms).then(() => end(context));

  it('no caller of a busy fleet waits for more than two loads', async () => {
    const caches = fleet.joinMany(8, { maxValueBytes: 100 });
    const calls = [];
    for (let step = 0; step < 400; step++) {
      const cache = caches[step % 8];
      calls.push(timed(() => cache.wrap('k', taking(100), options)));
      await advance(6);
    }
    await advance(300, 5);
    expect(Math.max(...(await Promise.all(calls)))).toBeLessThanOrEqual(220);
  });

  it('eight that ask once all end within two loads', async () => {
    const caches = fleet.joinMany(8, { maxValueBytes: 100 });
    const calls = caches.map((cache) => watch(cache.wrap('k', taking(1000), options)));
    await advance(2050);
    expect(calls.filter(({ done }) => done)).toHaveLength(8);
  });

  it('a process that asks in a loop starves no other', async () => {
    const [eager, other] = fleet.joinMany(2, { maxValueBytes: 100 });
    let looping = true;
    const loop = async () => {
      while (looping) await eager.wrap('k', taking(100), options).catch(() => {});
    };
    void loop();
    await advance(50);
    const call = watch(other.wrap('k', taking(100), options));
    await advance(200);
    looping = false;
    expect(call.done).toBe(true);
  });
});

describe('loads that run side by side', () => {
  async function sideBySide() {
    const caches = fleet.joinMany(3);
    await caches[0].wrap('k', () => undefined);
    await settle();
    const loaders = [slowLoader(), slowLoader()];
    const calls = loaders.map(({ load }, at) => caches[at].wrap('k', load));
    await Promise.all(loaders.map(({ started }) => started));
    return { caches, loaders, calls };
  }

  it.each([
    ['set', (cache) => cache.set('k', 'newer'), 'newer'],
    ['del', (cache) => cache.del('k'), undefined],
    ['clear', (cache) => cache.clear(), undefined],
  ])('are each guarded against a %s that they do not hear of', async (_name, write, left) => {
    const { caches, loaders, calls } = await sideBySide();
    for (const { client } of caches) client.cutSubscription();
    await write(caches[2]);
    for (const { resolve } of loaders) resolve('old');
    await Promise.all(calls);
    expect(await Promise.all(caches.map((cache) => cache.get('k')))).toEqual([left, left, left]);
  });

  it('store the first result', async () => {
    const { caches, loaders, calls } = await sideBySide();
    loaders[1].resolve('first');
    await calls[1];
    loaders[0].resolve('second');
    await calls[0];
    expect(await Promise.all(caches.map((cache) => cache.get('k')))).toEqual(
      Array(3).fill('first'),
    );
  });

  it('take turns again after a short while', async () => {
    const caches = fleet.joinMany(4);
    await caches[0].wrap('k', () => undefined);
    await advance(1100);
    const load = vi.fn(() => sleep(100).then(() => 'v'));
    const calls = Promise.all(caches.map((cache) => cache.wrap('k', load)));
    await advance(200);
    expect([await calls, load.mock.calls.length]).toEqual([Array(4).fill('v'), 1]);
  });
});

it('stores a load that blocked the event loop for longer than its turn', async () => {
  const cache = fleet.join();
  const load = vi.fn(() => {
    vi.setSystemTime(Date.now() + 3300);
    return 'v';
  });
  for (let call = 0; call < 3; call++) await cache.wrap('k', load);
  expect([load.mock.calls.length, fleet.stored('k')]).toEqual([1, 'v']);
});

describe('leaseWait', () => {
  async function held() {
    const slow = slowLoader();
    const holding = fleet.join().wrap('k', slow.load);
    await slow.started;
    return { slow, holding };
  }

  it.each([0, 130, 1200])('lets a caller load for itself after %i ms', async (leaseWait) => {
    await held();
    const call = watch(fleet.join().wrap('k', () => 'own', { leaseWait }));
    if (leaseWait > 0) {
      await advance(leaseWait - 10, 10);
      expect(call.done).toBe(false);
    }
    await advance(10, 10);
    expect([call.value, fleet.stored('k')]).toEqual(['own', 'own']);
  });

  it('holds for a caller who joins a more patient one', async () => {
    await held();
    const cache = fleet.join();
    const patient = watch(cache.wrap('k', () => 'own'));
    await advance(100);
    const hasty = watch(cache.wrap('k', () => 'own', { leaseWait: '50ms' }));
    await advance(50);
    expect([patient.value, hasty.value]).toEqual(['own', 'own']);
  });

  it("keeps the holder's late result from replacing the caller's", async () => {
    const { slow, holding } = await held();
    await fleet.join({ leaseWait: 0 }).wrap('k', () => 'own');
    slow.resolve('late');
    expect([await holding, fleet.stored('k')]).toEqual(['late', 'own']);
  });

  it("frees loaders that wrap each other's keys in opposite order", async () => {
    const [one, two] = fleet.joinMany(2, { leaseWait: 200 });
    const nest = (cache, outer, inner) =>
      watch(cache.wrap(outer, () => sleep(10).then(() => cache.wrap(inner, () => inner))));
    const calls = [nest(one, 'a', 'b'), nest(two, 'b', 'a')];
    await advance(250, 10);
    expect(calls.map(({ value }) => typeof value)).toEqual(['string', 'string']);
  });

  it.each([-1, Number.NaN, 'soon', true, {}])('refuses %o', async (leaseWait) => {
    expect(() => fleet.join({ leaseWait })).toThrow(/leaseWait/);
    await expect(fleet.join().wrap('k', () => 1, { leaseWait })).rejects.toThrow(/leaseWait/);
  });
});

it('leaves no timer after a disconnect with leases that could not be handed back', async () => {
  const cache = fleet.join();
  const slow = slowLoader();
  void cache.wrap('k', slow.load);
  await slow.started;
  cache.client.connected = false;
  const closing = watch(cache.disconnect());
  await advance(200);
  expect([closing.done, vi.getTimerCount()]).toEqual([true, 0]);
});

it.each(['the shared tier', "another process's load"])(
  'gives a stale value at softTimeout while it waits for %s',
  async (what) => {
    const [cache, other] = fleet.joinMany(2, { ttl: 100, staleIfError: '1h' });
    await cache.set('k', 'stale');
    await advance(100);
    if (what === 'the shared tier') fleet.server.automatic = false;
    else void other.wrap('k', slowLoader().load);
    await settle();
    const call = watch(cache.wrap('k', () => 'new', { softTimeout: 20 }));
    await advance(20, 10);
    expect(call.value).toBe('stale');
  },
);
