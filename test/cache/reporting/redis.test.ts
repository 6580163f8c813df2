import { afterAll, beforeAll, expect, test } from 'vitest';
import { runScript } from '../../support/async.js';
import { type RedisServer, startRedis } from '../../support/servers.js';

let redis: RedisServer;
beforeAll(async () => {
  redis = await startRedis({ password: 'right-secret' });
});
afterAll(() => redis.stop());

async function run(password: string, watcher = 'none', env = {}) {
  const url = `redis://:${password}@127.0.0.1:${redis.port}`;
  const script = new URL('./application.ts', import.meta.url);
  const result = await runScript(script, [url, watcher], { env: { ...process.env, ...env } });
  const output = result.stdout + result.stderr;
  expect(result.code, output).toBe(0);
  expect(output).not.toMatch(/secret|a private value/);
  return { ...result, output };
}

test('a cache that works prints nothing', async () => {
  expect((await run('right-secret')).output).toBe('');
});

test('a wrong password is one warning, with the cause and the fix', async () => {
  const { stderr } = await run('wrong-secret');
  expect(stderr.match(/TierkeepWarning: Redis refused the login/g)).toHaveLength(1);
  expect(stderr).toContain('[TIERKEEP_TIER_FORBIDDEN]');
  expect(stderr).toContain('Check the user name and the password');
  expect(stderr.match(/TierkeepWarning/g)?.length).toBeLessThanOrEqual(2);
});

test('an application that listens for errors gets no warning', async () => {
  expect((await run('wrong-secret', 'listener')).output).toBe('');
});

test.each([
  ['pino', /"level":50.*"msg":"tierkeep: The tier secondary:0 is down. Redis refused the login/],
  ['winston', /"level":"error","message":"tierkeep: The tier secondary:0 is down. Redis refused/],
  ['nest', /ERROR.*Cache.*tierkeep: The tier secondary:0 is down. Redis refused the login/],
  ['console', /^tierkeep: The tier secondary:0 is down. Redis refused the login/m],
])('%s gets the changes of state, and not the calls', async (logger, line) => {
  const { output } = await run('wrong-secret', logger);
  expect(output).toMatch(line);
  expect(output).not.toContain('TierkeepWarning');
  expect(output.trim().split('\n').length).toBeLessThanOrEqual(4);
});

test.each(['throwing', 'rejecting'])('a %s logger breaks nothing, and is told of', async (kind) => {
  const { stderr } = await run('wrong-secret', kind);
  expect(stderr.match(/The logger failed: The disk is full/g)).toHaveLength(1);
  expect(stderr).toContain('Redis refused the login');
});

test('health keeps the code and the message of each error in JSON', async () => {
  const { tiers, bus } = JSON.parse((await run('wrong-secret', 'health')).stdout);
  const error = { code: 'TIER_FORBIDDEN', message: expect.stringContaining('refused the login') };
  expect([tiers[1].error, bus.error]).toMatchObject([error, error]);
});

test('NODE_DEBUG traces calls without their values, and leaves the warnings on', async () => {
  const { stderr } = await run('wrong-secret', 'none', { NODE_DEBUG: 'tierkeep' });
  expect(stderr).toMatch(/^TIERKEEP \d+: miss key="product:19" reason="/m);
  expect(stderr).toMatch(/^TIERKEEP \d+: load key="product:19" duration=[\d.]+ outcome="success"/m);
  expect(stderr).toMatch(/^TIERKEEP \d+: del key="product:19"/m);
  expect(stderr).toMatch(/^TIERKEEP \d+: error source="tier" .*refused the login/m);
  expect(stderr).toContain('TierkeepWarning');
});
