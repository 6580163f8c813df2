import { once } from 'node:events';
import { afterAll, beforeAll, beforeEach, expect, it } from 'vitest';
import { forkScript, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { clientOf, times } from './harness.js';

/** Both are behind one name, as they would be behind a load balancer. */
const SITE = { host: 'shop.test' };

describeWith('redis-server', 'two Express processes on Redis', () => {
  let redis;
  let one;
  let two;

  async function startWorker() {
    const child = forkScript(new URL('worker.ts', import.meta.url), [redis.url]);
    const [port] = await once(child, 'message');
    const worker = { child, runs: 0, ...clientOf(port) };
    child.on('message', () => worker.runs++);
    return worker;
  }

  /** Waits for the worker's handler to start, and lets it answer. */
  async function answer(worker, headers = {}) {
    await until(() => worker.runs === 1);
    worker.child.send(headers);
  }

  beforeAll(async () => {
    redis = await startRedis();
    [one, two] = await Promise.all([startWorker(), startWorker()]);
  }, 60_000);
  beforeEach(() => {
    one.runs = two.runs = 0;
  });
  afterAll(async () => {
    for (const worker of [one, two]) worker?.child.kill();
    await redis.stop();
  });

  it('run the handler once between them', async () => {
    const first = one.send('/page/1', SITE);
    await until(() => one.runs === 1);
    const others = times(10, () => two.send('/page/1', SITE));
    await until(async () => JSON.parse((await two.send('/stats')).text).coalesced === 9);
    await answer(one, { 'X-List': ['a', 'b'] });
    const bytes = Buffer.from([0, 255, ...Buffer.from(`${one.child.pid}`)]);
    for (const response of await Promise.all([first, ...others])) {
      expect(response).toMatchObject({ bytes, headers: { 'x-list': 'a, b' } });
    }
    expect([one.runs, two.runs]).toEqual([1, 0]);
  });

  it('do not share a response that sets a cookie', async () => {
    const first = one.send('/page/2', SITE);
    await until(() => one.runs === 1);
    const second = two.send('/page/2', SITE);
    await answer(one, { 'Set-Cookie': 'id=1' });
    await answer(two);
    expect((await first).headers['set-cookie']).toEqual(['id=1']);
    expect((await second).headers).not.toHaveProperty('set-cookie');
    expect((await second).text).toContain(two.child.pid);
  });

  it('both drop a response when either takes a write', async () => {
    await Promise.all([one.send('/page/3', SITE), answer(one)]);
    expect((await two.send('/page/3', SITE)).cache).toBe('HIT');
    await one.send('/page', {}, 'POST');
    // The notice takes one hop to arrive.
    const reloaded = until(async () => (await two.send('/page/3', SITE)).cache === 'MISS');
    await Promise.all([reloaded, answer(two)]);
    expect((await one.send('/page/3', SITE)).text).toContain(two.child.pid);
  });

  it('share one rate limit', async () => {
    const all = await Promise.all(times(20, (index) => (index % 2 ? one : two).send('/limited')));
    expect(all.filter(({ status }) => status === 200)).toHaveLength(5);
  });
});
