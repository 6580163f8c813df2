import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { atEndOfTick, startDeadline, startTimer, withDeadline } from '../../src/support/timers.js';
import { deferred, settle } from './async.js';

const DAY = 86_400_000;

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] }));
afterEach(() => void vi.useRealTimers());

test.each([30 * DAY, Infinity])('a timer of %d ms does not overflow and fire at once', (delay) => {
  const callback = vi.fn();
  startTimer(callback, delay);
  startDeadline(delay, callback);
  vi.advanceTimersByTime(24 * DAY);
  expect(callback).not.toHaveBeenCalled();
});

test.each([1, 2, 5, 7, 500, 1003, 30 * DAY])('a deadline of %d ms passes on time', (timeout) => {
  const expire = vi.fn();
  startDeadline(timeout, expire);
  vi.advanceTimersByTime(timeout - 1);
  expect(expire).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect([expire.mock.calls.length, vi.getTimerCount()]).toEqual([1, 0]);
});

test('a deadline of 0 passes at once', () => {
  const expire = vi.fn();
  startDeadline(0, expire);
  vi.advanceTimersByTime(1);
  expect(expire).toHaveBeenCalledOnce();
});

test('a stall of the event loop does not use up a deadline', async () => {
  vi.useRealTimers();
  const reply = deferred<string>();
  const answer = withDeadline(reply.promise, 8, () => new Error('late'));
  setTimeout(() => reply.resolve('on time'), 12);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
  expect(await answer).toBe('on time');
});

test('withDeadline settles as its work does, and leaves no timer', async () => {
  const late = () => new Error('late');
  expect(await withDeadline(Promise.resolve(1), 100, late)).toBe(1);
  await expect(withDeadline(Promise.reject(new Error('own')), 100, late)).rejects.toThrow('own');
  await settle();
  expect(vi.getTimerCount()).toBe(0);
});

test('withDeadline rejects when it is late, and absorbs a later failure', async () => {
  const work = deferred();
  const answer = withDeadline(work.promise, 100, () => new Error('late'));
  vi.advanceTimersByTime(100);
  await expect(answer).rejects.toThrow('late');
  work.reject(new Error('later'));
  await settle();
});

test('atEndOfTick runs after every promise callback of the tick, and before I/O', async () => {
  const order = [];
  const turn = settle().then(() => order.push('next turn'));
  atEndOfTick(() => order.push('end of tick'));
  for (let step = 0; step < 20; step++) await null;
  order.push('promises');
  await turn;
  expect(order).toEqual(['promises', 'end of tick', 'next turn']);
});
