import { expect, test } from 'vitest';
import { parseArguments } from '../../../src/integrations/cli/arguments.js';
import { durationOf, nameOf } from '../../../src/integrations/cli/output.js';
import { freePort } from '../../support/servers.js';
import { run, SECRET } from './harness.js';

const URL = 'redis://127.0.0.1:1';

test('--help lists every command, and needs no server', async () => {
  const { code, stdout } = await run(['--help']);
  expect(code).toBe(0);
  for (const name of ['doctor', 'get', 'keys', 'del', 'invalidate', 'clear', 'watch']) {
    expect(stdout).toContain(`\n  ${name} `);
  }
});

test('wrong usage is exit code 2, as text or as JSON', async () => {
  expect(await run(['keys'])).toEqual({
    code: 2,
    stdout: '',
    stderr: 'tierkeep: Say where Redis is, with --url or REDIS_URL. See tierkeep --help.\n',
  });
  const { code, stderr } = await run(['get', '--json']);
  expect([code, JSON.parse(stderr).error.code]).toEqual([2, 'INVALID_ARGUMENT']);
});

test.each([
  [[], 'A command is needed. Choose from: doctor, get'],
  [['docter'], 'Did you mean "doctor"?'],
  [['constructor'], 'There is no such command'],
  [[`redis://:${SECRET} x@host`], 'There is no such command'],
  [['doctor', SECRET], 'doctor takes no arguments'],
  [['keys', 'a', 'b'], 'Quote it'],
  [['del'], 'del needs a key'],
  [['clear', 'user:'], 'use --prefix'],
  [['clear', '--prefix='], '--prefix is empty'],
  [['clear', '--prefix=a', '--prefix=b'], 'Give --prefix once'],
  [['del', 'a', '--prefix=b'], 'with clear only'],
  [['get', 'a', '--namspace=b'], 'Did you mean --namespace?'],
  [['get', 'a', `--password=${SECRET}`], 'There is no flag --password.'],
  [['get', '-5'], 'Put -- before a key'],
  [['get', 'a', '--url'], 'argument missing'],
  [['doctor', `--url=${URL}/shop`], 'must look like redis://'],
  [['doctor', `--url=redis://:%${SECRET}@127.0.0.1:1`], 'Percent-encode'],
  [['doctor', '--url='], 'must look like redis://'],
  [['doctor', `--url=:${SECRET}@127.0.0.1:1`], 'must look like redis://'],
  [['doctor', `--url=redis://app:12#${SECRET}@127.0.0.1:1`], 'Percent-encode'],
  [['doctor', `--url=redis://app:${SECRET}/x@127.0.0.1:1`], 'Percent-encode'],
])('%j is refused with the fix, and no password', (args, text) => {
  expect(() => parseArguments(args, URL)).toThrow(text);
  expect(() => parseArguments(args, URL)).not.toThrow(SECRET);
});

test('--url comes before REDIS_URL, and either may name several nodes', () => {
  const both = [URL, 'redis://:a,b@127.0.0.1:2'];
  expect(parseArguments(['keys'], both.join(','))).toMatchObject({ urls: both });
  const flags = both.flatMap((url) => ['--url', url]);
  expect(parseArguments([...flags, 'del', '--', '-5'], 'redis://127.0.0.1:3')).toMatchObject({
    urls: both,
    operands: ['-5'],
    namespace: 'tierkeep',
  });
});

test.each(['get a', 'keys', 'del a', 'invalidate a', 'clear --yes', 'watch'])(
  '%s fails if Redis is not there',
  async (command) => {
    const result = await run(
      command.split(' '),
      `redis://:${SECRET}@127.0.0.1:${await freePort()}`,
    );
    expect(result).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('ECONNREFUSED'),
    });
  },
);

test('a name is quoted if it could be mistaken for another', () => {
  const names = ['a b', 'a\\nb', 'a\nb', '"a"', 'a ', '', '\u009b\u202e'];
  expect(names.map(nameOf).join('|')).toBe('a b|a\\nb|"a\\nb"|"\\"a\\""|"a "|""|"\\u009b\\u202e"');
});

test('a duration has two units at most', () => {
  const durations = [0, 999, 59_600, 299_000, 3_601_000, 90_000_000];
  expect(durations.map(durationOf)).toEqual(['0 ms', '999 ms', '1m', '4m 59s', '1h', '1d 1h']);
});
