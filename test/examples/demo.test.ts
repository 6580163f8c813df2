import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { clientOf } from '../integrations/express/harness.js';
import { forkScript, runScript, until } from '../support/async.js';
import { openPage } from '../support/browser.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

const MAIN = new URL('../../examples/demo/main.ts', import.meta.url);
const SLOW = 60_000;

async function startDemo(workers, REDIS_URL = '') {
  const TMPDIR = mkdtempSync(join(tmpdir(), 'demo-test-'));
  const child = forkScript(MAIN, ['--port', '0', '--workers', `${workers}`], {
    env: { ...process.env, REDIS_URL, TMPDIR },
    silent: true,
  });
  const exited = once(child, 'exit');
  const stop = async () => {
    child.kill();
    const [code] = await exited;
    return { code, left: readdirSync(TMPDIR).filter((name) => name.startsWith('tierkeep-')) };
  };
  onTestFinished(() => stop().then(() => rmSync(TMPDIR, { recursive: true })));
  let output = '';
  child.stdout.on('data', (text) => {
    output += text;
  });
  const [, port] = await until(() => /127\.0\.0\.1:(\d+)/.exec(output), 45_000);

  // Each request has a connection of its own, so the workers take turns.
  const { send } = clientOf(Number(port));
  const call = async (method, path, body) => {
    const headers = { 'content-type': 'application/json' };
    const response = await send(path, headers, method, body && JSON.stringify(body));
    return { ...response, body: response.text && JSON.parse(response.text) };
  };
  return {
    call,
    send,
    stop,
    output,
    url: `http://127.0.0.1:${port}/`,
    status: async () => (await call('GET', '/cache-status')).body,
  };
}

/** Spends the whole of the burst limit, whichever workers answer. */
async function tour({ call, send, status, stop }, workers, kinds) {
  expect((await call('GET', '/users/401')).status).toBe(404);
  expect((await call('GET', '/users')).cache).toBe('MISS');
  const user = { name: '<b>Ada</b>', email: 'ada@example.com' };
  expect(await call('POST', '/users', user)).toMatchObject({ status: 201, body: { id: 401 } });
  // The other workers hear of the list's tag and of the new id a moment later.
  await until(async () => (await status()).heard >= 2 * (workers - 1));
  expect((await call('GET', '/users/401')).body).toEqual({ id: 401, ...user });
  expect((await call('GET', '/users')).body[0]).toEqual({ id: 401, ...user });
  const refused = await call('GET', '/users/1');
  expect(refused).toMatchObject({ status: 429, body: { 'violated-policies': ['burst'] } });
  expect(refused.headers['ratelimit-policy']).toBe('"minute";q=10;w=60, "burst";q=5;w=10');

  const now = await until(async () => (await status()).size === 2 && status());
  expect(now).toMatchObject({ workers, misses: 4, queries: 4, loads: { running: 0, queued: 0 } });
  expect(now.tiers).toEqual(kinds.map((kind) => ({ kind, hits: 0, state: 'up' })));
  expect((await send('/metrics')).text).toContain('tierkeep_misses_total{cache="demo"} 4');
  expect((await call('DELETE', '/cache')).status).toBe(204);
  await until(async () => (await status()).size === 0);

  const before = (await status()).answers;
  const { calls, loads } = (await call('POST', '/stampede')).body;
  expect(calls).toBe(500 * workers);
  const { answers } = await status();
  expect(answers.loaded - before.loaded).toBe(loads);
  expect(answers.shared - before.shared).toBe(499 * workers);
  expect(answers.tiers.reduce((sum, hits) => sum + hits)).toBe(workers - loads);
  expect(await stop()).toEqual({ code: 0, left: [] });
  return loads;
}

describe('the demo', { timeout: SLOW }, () => {
  it('runs with no server', async () => {
    expect(await tour(await startDemo(1), 1, ['memory', 'sqlite'])).toBe(1);
  });

  it("keeps the workers' memory right through SQLite when it has no Redis", async () => {
    const demo = await startDemo(2);
    expect(demo.output).toContain('the workers share SQLite only');
    expect([1, 2]).toContain(await tour(demo, 2, ['memory', 'sqlite']));
  });

  it('refuses bad input, caches the list, bounds its loads and serves its page', async () => {
    const { call, send, status } = await startDemo(1);
    expect((await call('POST', '/users', { name: ' ', email: 'a@b' })).status).toBe(400);
    expect((await call('POST', '/users', { name: 'A', email: 'user1@example.com' })).status).toBe(
      409,
    );
    expect((await call('GET', '/users/1e3')).status).toBe(400);
    await call('GET', '/users');
    expect((await call('GET', '/users')).cache).toBe('HIT');

    const traffic = Promise.all(Array.from({ length: 5 }, () => call('POST', '/traffic')));
    await until(async () => (await status()).loads.queued > 0);
    await traffic;
    const page = await send('/');
    expect(page.headers['content-security-policy']).toBe("default-src 'self'");
    for (const [, asset] of page.text.matchAll(/(?:href|src)="([^"]+)"/g)) {
      expect((await send(`/${asset}`)).status).toBe(200);
    }
  });

  it('explains a bad flag, and a port that is taken', async () => {
    const env = { ...process.env, REDIS_URL: '' };
    const bad = await runScript(MAIN, ['--workers', '0'], { env });
    expect([bad.code, bad.stderr]).toEqual([1, expect.stringContaining('from 1 to 16, not "0"')]);
    const server = createServer().listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    const taken = await runScript(MAIN, ['--port', `${server.address().port}`], { env });
    expect([taken.code, taken.stderr]).toEqual([1, expect.stringContaining('EADDRINUSE')]);
  });
});

describeWith('chromium', "the demo's page", () => {
  it('charts the reads, shows the tiers and works its buttons', { timeout: SLOW }, async () => {
    const demo = await startDemo(1);
    const page = await openPage(demo.url);
    const shows = (selector, pattern) =>
      until(async () => pattern.test(await page.textOf(selector)), 20_000);

    await shows('#connection', /^Live, from 1 worker$/);
    await shows('#legend', /Loaded from the database.*Shared a load.*SQLite\s*up.*Memory\s*up/s);
    await shows('.figures', /^\s*Queries saved\s*[\d,]+ [\d.]+% of reads/);
    const drawn = `[...document.querySelectorAll('#chart .memory')].some((bar) => bar.getBBox().height > 0)`;
    await until(() => page.evaluate(drawn), 20_000);

    await page.click('#traffic');
    await until(async () => (await demo.status()).loads.running === 0, 20_000);
    await page.click('#stampede');
    await shows('#log', /^500 calls for one cold user made 1 load /);
    await page.click('#invalidate');
    await shows('#log', /^Every tier is empty/);
    await page.click('#user');
    await shows('#log', /^200: \{"id":7,/);
    expect(page.errors).toEqual([]);

    await demo.stop();
    await shows('#connection', /does not answer/);
  });
});

describeWith('redis-server', 'the demo with Redis', () => {
  async function redis() {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    return server;
  }

  it('loads a key once across its workers', { timeout: SLOW }, async () => {
    const demo = await startDemo(2, (await redis()).url);
    expect(await tour(demo, 2, ['memory', 'redis', 'sqlite'])).toBe(1);
  });

  it('keeps answering when Redis dies, and shows it', { timeout: SLOW }, async () => {
    const server = await redis();
    const { call, status } = await startDemo(1, server.url);
    await server.kill();
    expect((await call('GET', '/users/7')).body.id).toBe(7);
    await until(async () => {
      await call('POST', '/traffic');
      return (await status()).tiers[1].state === 'down';
    });
  });
});
