import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { parseFlags } from '../../examples/replay/flags.js';
import { zipf } from '../../examples/replay/zipf.js';
import { forkScript, runScript, until } from '../support/async.js';
import { freePort, startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

const MAIN = new URL('../../examples/replay/main.ts', import.meta.url);
const KEYS = Array.from({ length: 2000 }, zipf({ keys: 500 }));
const FLAGS = ['--trace', 'trace.gz', '--max', '50'];

const folder = mkdtempSync(join(tmpdir(), 'replay-'));
beforeAll(() => writeFileSync(join(folder, 'trace.gz'), gzipSync(KEYS.join('\n'))));
afterAll(() => rmSync(folder, { recursive: true }));

const envWith = (url = '') => ({ env: { ...process.env, INIT_CWD: folder, REDIS_URL: url } });

function figures(stdout: string) {
  const rows = stdout.matchAll(/^(\w[a-zA-Z ]+?) {2,}([\d,]+)/gm);
  return Object.fromEntries(Array.from(rows, ([, label, n]) => [label, +n.replaceAll(',', '')]));
}

function lruHits(keys: number[], max: number): number {
  const recent = new Set();
  let hits = 0;
  for (const key of keys) {
    if (recent.delete(key)) hits++;
    if (recent.add(key).size > max) recent.delete(recent.values().next().value);
  }
  return hits;
}

it('replays generated traffic by default', async () => {
  const { code, stdout, stderr } = await runScript(MAIN, [], envWith());
  expect([code, stderr]).toEqual([0, '']);
  const hits = lruHits(Array.from({ length: 50_000 }, zipf({ keys: 5000 })), 2000);
  expect(figures(stdout)).toEqual({
    Requests: 50_000,
    'Hits in memory': hits,
    'Database queries': 50_000 - hits,
    'Database queries saved': hits,
    'Time without the cache': expect.any(Number),
    'Time with the cache': expect.any(Number),
  });
});

it('counts the hits of an exact LRU on a trace', async () => {
  const { stdout } = await runScript(MAIN, FLAGS, envWith());
  expect(figures(stdout)).toMatchObject({ Requests: 2000, 'Hits in memory': lruHits(KEYS, 50) });
});

it.each([
  ['times.csv', (key, at) => `${1_700_000_000 + at},${key}`, '--column', '2'],
  ['app.jsonl', (key, at) => JSON.stringify({ at, req: { url: key } }), '--field', 'req.url'],
])('says that the lines of %s are unique, and names the flag', async (file, line, flag, value) => {
  writeFileSync(join(folder, file), KEYS.map(line).join('\n'));
  const flags = ['--trace', file, '--max', '50'];
  const whole = await runScript(MAIN, flags, envWith());
  expect(whole.stdout).toMatch(new RegExp(`Nearly every line is unique.*with ${flag}`, 's'));
  const { stdout } = await runScript(MAIN, [...flags, flag, value], envWith());
  expect(figures(stdout)).toMatchObject({ Requests: 2000, 'Hits in memory': lruHits(KEYS, 50) });
  expect(stdout).not.toContain('unique');
});

it.each([
  ['--trace=a --column=0', 'a number from 1'],
  ['--trace=a --column=1 --field=a', 'not both'],
  ['--column=1', 'need a --trace'],
  ['--trace=a --delimiter=,', 'needs a --column'],
  ['--trace=a --column=1 --delimiter=ab', 'one character'],
])('refuses %s', (args, text) => {
  expect(() => parseFlags(args.split(' '))).toThrow(text);
});

it.each([
  [['--help'], 0, 'stdout', 'Usage: npm start'],
  [['--maxx', '5'], 2, 'stderr', '--maxx'],
  [['--trace', 'none.txt'], 1, 'stderr', 'none.txt does not exist'],
])('answers %j with a message and no stack', async (args, code, stream, text) => {
  const result = await runScript(MAIN, args, envWith());
  expect(result).toMatchObject({ code, [stream]: expect.stringContaining(text) });
  expect(result.stderr).not.toContain('    at ');
});

it.each(['0', '-1', '1.5', '2k', '', '9000000'])('refuses --max=%s', (max) => {
  expect(() => parseFlags([`--max=${max}`])).toThrow(`not "${max}"`);
});

it('says that Redis is not there, without its password', async () => {
  const url = `redis://:hunter2@127.0.0.1:${await freePort()}`;
  const { code, stderr } = await runScript(MAIN, FLAGS, envWith(url));
  expect([code, stderr]).toEqual([1, expect.stringContaining('Check REDIS_URL')]);
  expect(stderr).not.toContain('hunter2');
});

describeWith('redis-server', 'with REDIS_URL', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
    await server.command('SET', 'tierkeep::product:1', 'of another application');
  });
  afterAll(() => server?.stop());

  it('queries each key once, and leaves Redis as it was', async () => {
    const { stdout } = await runScript(MAIN, FLAGS, envWith(server.url));
    const distinct = new Set(KEYS).size;
    expect(figures(stdout)).toMatchObject({
      'Hits in memory': lruHits(KEYS, 50),
      'Hits in redis': KEYS.length - lruHits(KEYS, 50) - distinct,
      'Database queries': distinct,
    });
    expect(await server.command('KEYS', '*')).toEqual(['tierkeep::product:1']);
  });

  it('cleans up after Ctrl-C', async () => {
    const child = forkScript(MAIN, ['--max', '1'], { ...envWith(server.url), silent: true });
    await until(async () => (await server.command('DBSIZE')) > 10, 20_000);
    child.kill('SIGINT');
    expect(await once(child, 'exit')).toEqual([130, null]);
    expect(await server.command('KEYS', '*')).toEqual(['tierkeep::product:1']);
  });
});
