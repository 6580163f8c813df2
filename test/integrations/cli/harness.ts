import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import manifest from '../../../package.json' with { type: 'json' };
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

export const BIN = manifest.bin.tierkeep;
/** Every password in these tests holds this word. */
export const SECRET = 'hunter2';

/** Starts the built command. It never gets the `REDIS_URL` of whoever runs the tests. */
export function start(args: string[], url = '', program = [process.execPath, BIN]) {
  const [file, ...first] = program;
  const child = spawn(file, [...first, ...args], { env: { ...process.env, REDIS_URL: url } });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  const ended = once(child, 'close').then(([code]) => {
    expect(output.stdout + output.stderr).not.toContain(SECRET);
    expect(output.stderr).not.toMatch(/^ {4}at |Warning/m);
    return { code, ...output };
  });
  return { child, output, ended };
}

export const run = (args: string[], url?: string) => start(args, url).ended;

export async function runJson(args: string[], url: string) {
  const { code, stdout, stderr } = await run(['--json', ...args], url);
  expect(stdout, stderr).not.toBe('');
  return { code, data: JSON.parse(stdout) };
}

/** A process of the application, with a memory tier in front of Redis. */
export async function application(url: string, storeOptions = {}) {
  const stores = [memoryStore(), redisStore(url, storeOptions)];
  const cache = createCache({ stores, storeTimeout: '10s' }).on('error', () => {});
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  return cache;
}
