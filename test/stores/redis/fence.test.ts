import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Patience, sendFenced } from '../../../src/stores/redis/fence.js';

const TIMEOUT = 500;

describe('the fence', () => {
  let session;
  /** How far each slot's server is ahead of our clock. */
  let skews;
  let sends;
  beforeEach(() => {
    vi.useFakeTimers();
    session = { route: { addressOf: String } };
    skews = [1e12, 1e12 - 60_000];
    sends = 0;
  });
  afterEach(() => vi.useRealTimers());

  /** Whether a write lands that takes `delay` ms to reach the server. */
  function lands(slot, delay = 0) {
    const send = async (notAfter) => {
      sends++;
      vi.advanceTimersByTime(delay);
      const now = performance.now() + skews[slot];
      return [now, now > Number(notAfter) ? 0 : 1];
    };
    return sendFenced(session, slot, new Patience(TIMEOUT), send).then(
      () => true,
      () => false,
    );
  }

  it("needs one trip once it knows the server's clock", async () => {
    expect([await lands(0), sends]).toEqual([true, 2]);
    expect([await lands(0, 400), sends]).toEqual([true, 3]);
  });

  it('sends again after the clock has jumped ahead', async () => {
    await lands(0);
    skews[0] += 3_600_000;
    expect([await lands(0), sends]).toEqual([true, 4]);
  });

  it('holds on every node of a cluster, whatever their clocks say, and does not send again', async () => {
    await lands(1);
    await lands(0);
    expect([await lands(1, TIMEOUT), await lands(0, TIMEOUT), sends]).toEqual([false, false, 6]);
  });

  it('does not trust an old reading', async () => {
    await lands(0);
    vi.advanceTimersByTime(61_000);
    skews[0] -= 1000;
    expect(await lands(0, TIMEOUT)).toBe(false);
  });
});
