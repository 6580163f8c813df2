import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { createRateLimiter, type RateLimiterOptions } from '../../src/rate-limit/index.js';
import { ABILITIES, abilitiesOf } from '../../src/tier/abilities.js';

export const ALGORITHMS = [
  'fixed-window',
  'sliding-window',
  'sliding-counter',
  'token-bucket',
] as const;

/** In the year 2100, so that nothing written under the fake clock expires on a real one. */
export const START = 4_102_444_800_000;

let made = 0;

/** A limiter with a name of its own and patience for a busy machine, disconnected after the test. */
export function limiterFor(options: RateLimiterOptions) {
  const limiter = createRateLimiter({ name: `test-${++made}`, storeTimeout: '20s', ...options });
  onTestFinished(() => limiter.disconnect());
  return limiter;
}

/** Fakes the date only, so that sockets and their timers still work. */
export function fakeDate() {
  vi.useFakeTimers({ toFake: ['Date'], now: START });
  onTestFinished(() => void vi.useRealTimers());
}

export function fakeTimers() {
  vi.useFakeTimers({ toFake: ['Date', 'setTimeout', 'clearTimeout'], now: START });
  onTestFinished(() => void vi.useRealTimers());
}

export function skip(ms: number) {
  vi.setSystemTime(Date.now() + ms);
}

/** Has each of the store's scripts go through `intercept(evaluate, source, keys, args)`. */
export function interceptScripts(store, intercept) {
  const abilities = abilitiesOf(store);
  const { scripts } = abilities;
  const evaluate = (...call) => intercept(scripts.evaluate, ...call);
  return Object.assign(store, { [ABILITIES]: { ...abilities, scripts: { ...scripts, evaluate } } });
}

/**
 * Redis's clock cannot be set. So this runs the real script on the real server, with its one
 * reading of the clock replaced by an argument that holds `Date.now()`.
 */
export function onOurClock(store) {
  return interceptScripts(store, (evaluate, source, keys, args) => {
    const parts = source.split('serverTime()');
    if (parts.length !== 2) throw new Error('The script must read the clock exactly once.');
    return evaluate(parts.join('tonumber(table.remove(ARGV))'), keys, [...args, `${Date.now()}`]);
  });
}

/** Makes `times` calls at once, and counts those allowed. */
export async function admitted(limiter, key, times, options?) {
  const calls = Array.from({ length: times }, () => limiter.consume(key, options));
  return (await Promise.all(calls)).filter((result) => result.allowed).length;
}

/** The path for a database in a folder that is removed after the test. */
export function databasePath() {
  const folder = mkdtempSync(join(tmpdir(), 'tierkeep-limiter-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, 'limits.db');
}

export const tierContext = {
  processId: 'a cache',
  broadcast: false,
  timeout: 20_000,
  onError() {},
  onDrop() {},
};
