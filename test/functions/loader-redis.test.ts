import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { deferred, until } from '../support/async.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { batchesOf, echo, range, rowsOf } from './setup.js';

describeWith('redis-server', 'a loader on Redis', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());

  /** The same loader as two processes would have it. */
  function fleet(options = {}) {
    const namespace = randomUUID();
    const start = async () => {
      const stores = [memoryStore(), redisStore(server.url, { namespace })];
      const cache = createCache({ stores, storeTimeout: 10_000, leaseTtl: '1m' });
      onTestFinished(() => cache.disconnect());
      await cache.ready();
      const fetchMany = echo();
      return { cache, fetchMany, rows: cache.loader(fetchMany, { name: 'row', ...options }) };
    };
    return Promise.all([start(), start()]);
  }

  async function roundTrips(work) {
    await server.command('CONFIG', 'RESETSTAT');
    await work();
    const stats = await server.command('INFO', 'commandstats');
    const callsOf = (name) => Number(new RegExp(`_${name}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
    return { scripts: callsOf('evalsha') + callsOf('eval'), mgets: callsOf('mget') };
  }

  /** Makes the next batch wait for the returned function, and then answer 'old' for each id. */
  function stall(fetchMany) {
    const gate = deferred();
    fetchMany.mockImplementationOnce(async (ids) => {
      await gate.promise;
      return new Map(ids.map((id) => [id, 'old']));
    });
    return gate.resolve;
  }

  it('takes the leases of a tick together, and reads its hits in one round trip', async () => {
    const [a, b] = await fleet();
    // Loads the script. After a hit, the store reads with a plain MGET.
    await a.rows.get('first');
    await b.rows.get('first');
    const missing = await roundTrips(() => Promise.all(range(200).map((id) => a.rows.get(id))));
    expect(batchesOf(a.fetchMany).slice(1)).toEqual([range(200)]);
    // The leases are taken by plain commands, and one script stores all the rows.
    expect(missing.scripts).toBe(1);
    expect(await roundTrips(() => b.rows.getMany(range(200)))).toEqual({ scripts: 0, mgets: 1 });
    expect(b.fetchMany).not.toHaveBeenCalled();
  });

  it('fetches once though the lookups end apart: split reads, old and new tags', async () => {
    const [a] = await fleet({ maxBatchSize: 5000, tags: (id) => ['all', `group:${id % 7}`] });
    await a.rows.prime(-7, 'makes two of the tags');
    await Promise.all(range(1200).map((id) => a.rows.get(id)));
    expect(batchesOf(a.fetchMany).map((ids) => ids.length)).toEqual([1200]);
  });

  it('does not hold up a batch for an id that another process is loading', async () => {
    const [a, b] = await fleet();
    const finish = stall(a.fetchMany);
    const theirs = a.rows.get(2);
    await until(() => a.fetchMany.mock.calls.length);
    const [one, two, three] = [1, 2, 3].map((id) => b.rows.get(id));
    expect(await Promise.all([one, three])).toEqual(rowsOf([1, 3]));
    finish();
    expect(await Promise.all([theirs, two])).toEqual(['old', 'old']);
    expect(batchesOf(b.fetchMany)).toEqual([[1, 3]]);
  });

  it('fetches each id once when overlapping batches come in opposite orders (G6)', async () => {
    const [a, b] = await fleet({ maxBatchSize: 5000 });
    const ids = range(3000);
    const results = await Promise.all([a.rows.getMany(ids), b.rows.getMany(ids.toReversed())]);
    expect(results.flat().map(({ value }) => value.id)).toEqual([...ids, ...ids.toReversed()]);
    const fetched = [a, b].flatMap(({ fetchMany }) => batchesOf(fetchMany).flat());
    expect(fetched.sort((x, y) => x - y)).toEqual(ids);
  });

  it('takes over the ids of a batch that failed elsewhere', async () => {
    const [a, b] = await fleet();
    const failure = deferred();
    a.fetchMany.mockReturnValueOnce(failure.promise);
    const theirs = a.rows.getMany(range(50));
    await until(() => a.fetchMany.mock.calls.length);
    const ours = b.rows.getMany(range(51));
    await until(() => b.fetchMany.mock.calls.length);
    failure.reject(new Error('down'));
    await theirs;
    expect((await ours).map(({ value }) => value)).toEqual(rowsOf(range(51)));
    expect(b.fetchMany.mock.calls.length).toBeLessThan(10);
  });

  it('does not store an id that another process invalidated during its batch (G5)', async () => {
    const [a, b] = await fleet();
    const finish = stall(a.fetchMany);
    const early = a.rows.getMany([1, 2]);
    await until(() => a.fetchMany.mock.calls.length);
    await b.rows.invalidate(1);
    finish();
    await early;
    expect([await a.rows.get(1), await b.rows.get(2)]).toEqual([{ id: 1 }, 'old']);
  });

  it('stores all of 10,000 ids without an error', async () => {
    const [a, b] = await fleet();
    await a.rows.getMany(range(10_000));
    await b.rows.getMany(range(10_000));
    expect([a, b].map(({ fetchMany }) => fetchMany.mock.calls.length)).toEqual([10, 0]);
    expect(a.cache.stats().errors).toBe(0);
  });
});
