import { expect, it } from 'vitest';
import { Backlog } from '../../src/support/backlog.js';
import { deferred, settle } from './async.js';
import { watch } from './caches.js';

it('has nothing to wait for while it is empty', () => {
  const backlog = new Backlog();
  expect(backlog.settled()).toBeUndefined();
  const period = backlog.begin();
  backlog.settled();
  backlog.end(period);
  expect([backlog.size, backlog.settled()]).toEqual([0, undefined]);
});

it('waits for all earlier work, in whatever order it ends, and for no later work', async () => {
  const backlog = new Backlog();
  const first = backlog.begin();
  const afterFirst = watch(backlog.settled());
  const second = backlog.begin();
  const afterSecond = watch(backlog.settled());
  backlog.begin();

  backlog.end(second);
  await settle();
  expect([afterFirst.done, afterSecond.done]).toEqual([false, false]);
  backlog.end(first);
  await settle();
  expect([afterFirst.done, afterSecond.done, backlog.size]).toEqual([true, true, 1]);
});

it('counts a promise until it rejects, without rejecting itself', async () => {
  const backlog = new Backlog();
  const work = deferred();
  backlog.track(work.promise);
  const settled = backlog.settled();
  work.reject(new Error('No.'));
  await expect(settled).resolves.toBeUndefined();
});
