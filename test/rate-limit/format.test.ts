import { readFileSync } from 'node:fs';
import Database from 'libsql';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { abilitiesOf } from '../../src/tier/abilities.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { ALGORITHMS, fakeDate, limiterFor, onOurClock, START, skip } from './support.js';

// State that version 1 of the stored form left behind. Running limiters must go on reading it.
const fixture = JSON.parse(
  readFileSync(new URL('../fixtures/formats/limiter-1.json', import.meta.url), 'utf8'),
);
const KEY = 'client 7';
const OPTIONS = {
  name: 'api',
  rules: ALGORITHMS.map((algorithm) => ({ name: algorithm, algorithm, limit: 10, window: '1h' })),
  adaptive: true,
};

beforeEach(fakeDate);

async function makeState(store) {
  const limiter = limiterFor({ ...OPTIONS, store });
  await limiter.consume(KEY, { priority: 'user', cost: 2 });
  skip(1000);
  await limiter.consume(KEY);
  await limiter.block(KEY, '1s');
}

async function expectState(store) {
  const limiter = limiterFor({ ...OPTIONS, store });
  expect(await limiter.peek(KEY)).toMatchObject({ blocked: true, retryAfter: 1000 });
  skip(60_000);
  expect(await limiter.peek(KEY)).toMatchObject({ remaining: 4, recentUserActivity: 1 });
  expect(await limiter.peek(KEY, { priority: 'user', cost: 9 })).toMatchObject({
    remaining: 7,
    rule: 'sliding-counter',
  });
}

test('SQLite holds the stored form, and reads it', async () => {
  const [written, read] = [1, 2].map(() => sqliteStore(new Database(':memory:')));
  await makeState(written);
  const text = await abilitiesOf(written).records.transact((all) => all.get(fixture.key, START));
  expect(JSON.parse(text)).toEqual(fixture.record);

  await abilitiesOf(read).records.transact((all) =>
    all.set(fixture.key, JSON.stringify(fixture.record), fixture.record.until),
  );
  await expectState(read);
});

describeWith('redis-server', 'Redis', () => {
  test('holds the stored form, and reads it', async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const key = `tierkeep::${fixture.key}`;
    const run = (script, ...args) => server.command<string>('EVAL', script, 1, key, ...args);

    await makeState(onOurClock(redisStore(server.url)));
    const hash = await run(`
      local hash = {}
      for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
        hash[field] = {cmsgpack.unpack(redis.call('HGET', KEYS[1], field))}
      end
      return cjson.encode(hash)`);
    expect(JSON.parse(hash)).toEqual(fixture.hash);

    await server.command('FLUSHALL');
    await run(
      `for field, values in pairs(cjson.decode(ARGV[1])) do
        redis.call('HSET', KEYS[1], field, cmsgpack.pack(unpack(values)))
      end`,
      JSON.stringify(fixture.hash),
    );
    await expectState(onOurClock(redisStore(server.url)));
  });
});
