import { beforeEach, expect, test } from 'vitest';
import { onEveryStore } from './stores.js';
import { ALGORITHMS, admitted, fakeDate, limiterFor, skip } from './support.js';

const MINUTE = 60_000;
const USER = { priority: 'user' } as const;

beforeEach(fakeDate);

/** Makes `older` user requests in the first half of 15 minutes, and `newer` in the second. */
async function visit(limiter, older, newer) {
  await admitted(limiter, 'k', older, USER);
  skip(10 * MINUTE);
  await admitted(limiter, 'k', newer, USER);
  skip(4 * MINUTE);
}

onEveryStore((createStore) => {
  const limiterOf = (adaptive = {}, more = {}) =>
    limiterFor({ store: createStore(), limit: 200, window: '1h', adaptive, ...more });

  test.each([
    [0, 0, 5, 'No recent user activity'],
    [0, 1, 60, 'Low user activity (1 in 15m)'],
    [1, 1, 60, 'Low user activity (2 in 15m)'],
    [3, 0, 80, 'Moderate user activity (3 in 15m, falling)'],
    [2, 3, 100, 'Moderate user activity (5 in 15m, steady)'],
    [0, 5, 120, 'Moderate user activity (5 in 15m, rising)'],
    [5, 0, 80, 'Moderate user activity (5 in 15m, falling)'],
    [0, 9, 140, 'Moderate user activity (9 in 15m, rising)'],
    [5, 5, 180, 'High user activity (10 in 15m, steady)'],
    [12, 0, 180, 'High user activity (12 in 15m, falling)'],
  ])('%i and then %i user requests reserve %i', async (older, newer, reserved, cause) => {
    const limiter = limiterOf();
    await visit(limiter, older, newer);
    expect(await limiter.peek('k')).toMatchObject({
      userReserved: reserved,
      backgroundMax: 200 - reserved,
      backgroundPaused: false,
      recentUserActivity: older + newer,
      reason: `${cause}: ${reserved} of 200 reserved for users`,
    });
    expect(await admitted(limiter, 'k', 250)).toBe(200 - reserved);
    expect(await admitted(limiter, 'k', 250, USER)).toBe(reserved - older - newer);
  });

  test('the reserve falls to 5 after 15 quiet minutes, and to 0 after 30', async () => {
    const limiter = limiterOf();
    await limiter.consume('k', USER);
    skip(30 * MINUTE - 1);
    expect(await limiter.peek('k')).toMatchObject({ userReserved: 5, backgroundMax: 195 });
    skip(1);
    expect(await limiter.peek('k')).toMatchObject({
      userReserved: 0,
      backgroundMax: 200,
      reason: 'No user activity for 30m: 0 of 200 reserved for users',
    });
    skip(60 * MINUTE);
    expect(await admitted(limiter, 'k', 250)).toBe(200);
  });

  test('with nothing reserved, a user is admitted while capacity remains', async () => {
    const limiter = limiterOf();
    await limiter.consume('k');
    skip(30 * MINUTE);
    expect(await admitted(limiter, 'k', 197)).toBe(197);
    expect(await admitted(limiter, 'k', 5, USER)).toBe(2);
    skip(MINUTE);
    expect(await limiter.peek('k')).toMatchObject({ recentUserActivity: 5 });
  });

  test('high and rising activity pauses background work, until retryAfter', async () => {
    const limiter = limiterOf();
    await visit(limiter, 1, 11);
    expect(await limiter.peek('k')).toMatchObject({
      userReserved: 180,
      backgroundMax: 20,
      backgroundPaused: true,
      reason: expect.stringContaining('background paused'),
    });
    const { allowed, retryAfter } = await limiter.consume('k');
    expect([allowed, retryAfter]).toEqual([false, 4 * MINUTE]);
    skip(retryAfter - 1);
    expect(await admitted(limiter, 'k', 1)).toBe(0);
    skip(1);
    expect(await admitted(limiter, 'k', 30)).toBe(20);
  });

  test('the pause can be turned off', async () => {
    const limiter = limiterOf({ pauseOnRisingTrend: false });
    await visit(limiter, 1, 11);
    expect(await admitted(limiter, 'k', 30)).toBe(20);
  });

  test('the split changes every 30 seconds', async () => {
    const limiter = limiterOf(true);
    await limiter.consume('k', USER);
    skip(29_999);
    expect(await limiter.peek('k')).toMatchObject({ userReserved: 5 });
    skip(1);
    expect(await limiter.peek('k')).toMatchObject({ userReserved: 60 });
  });

  test.each([
    [{ maxUserScaling: 1.25 }, 100],
    [{ moderateActivityThreshold: 9 }, 60],
    [{ highActivityThreshold: 8 }, 180],
    [{ monitoringWindow: '1m', minUserReserved: 12 }, 12],
    [{ monitoringWindow: '1m', sustainedInactivity: '2m' }, 0],
    [{ recalculationInterval: '15m' }, 5],
    [{ minUserReserved: 500 }, 199],
  ])('with %o, 8 steady requests reserve %i', async (options, reserved) => {
    const limiter = limiterOf(options);
    await visit(limiter, 4, 4);
    expect(await limiter.peek('k')).toMatchObject({ userReserved: reserved });
    expect(await admitted(limiter, 'k', 250)).toBe(Math.min(192, 200 - reserved));
  });

  test.each(ALGORITHMS)('%s: the total never passes the limit', async (algorithm) => {
    const limiter = limiterOf(true, { algorithm });
    expect(await admitted(limiter, 'k', 250)).toBe(195);
    expect(await admitted(limiter, 'k', 250, USER)).toBe(5);
  });

  test('activity is shared through the store, and kept for each key', async () => {
    const more = { name: 'shared', store: createStore(), overrides: { k: { limit: 100 } } };
    await visit(limiterOf(true, more), 1, 1);
    const other = limiterOf(true, more);
    expect(await other.peek('k')).toMatchObject({ userReserved: 30, backgroundMax: 70 });
    expect(await other.peek('other')).toMatchObject({ userReserved: 5, backgroundMax: 195 });
  });
});
