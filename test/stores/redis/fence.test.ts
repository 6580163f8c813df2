import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Fence } from '../../../src/stores/redis/fence.js';

const TIMEOUT = 500;

describe('the fence', () => {
  let fence;
  /** How far the server is ahead of our clock. */
  let skew;
  let sends;
  beforeEach(() => {
    vi.useFakeTimers();
    fence = new Fence();
    skew = 1e12;
    sends = 0;
  });
  afterEach(() => vi.useRealTimers());

  const server =
    (there = 0, back = 0) =>
    async (notAfter) => {
      sends++;
      vi.advanceTimersByTime(there);
      const now = performance.now() + skew;
      vi.advanceTimersByTime(back);
      return [now, now > Number(notAfter) ? 0 : 1];
    };

  /** Whether a write lands. `busy` says that other replies keep the cache waiting meanwhile. */
  async function lands(there = 0, back = 0, busy = false) {
    if (!fence.isSet) await fence.set(server());
    let end = performance.now() + TIMEOUT;
    const deadline = {
      left: () => Math.max(end - performance.now(), busy ? TIMEOUT : 0),
      extend(ms) {
        if (deadline.left() > 0) end = Math.max(end, performance.now() + ms);
      },
    };
    return fence.send(deadline, server(there, back)).then(
      () => true,
      () => false,
    );
  }

  it("needs one trip once it knows the server's clock", async () => {
    expect([await lands(), sends]).toEqual([true, 2]);
    expect([await lands(400), sends]).toEqual([true, 3]);
  });

  it('sends again after the clock has jumped ahead', async () => {
    await lands();
    skew += 3_600_000;
    expect([await lands(), sends]).toEqual([true, 4]);
  });

  it('refuses a write that the cache has given up on, and does not send it again', async () => {
    await lands();
    expect([await lands(TIMEOUT), sends]).toEqual([false, 3]);
  });

  it('allows for a slow link while the cache waits, and remembers that for the next write', async () => {
    await lands();
    expect([await lands(3000, 0, true), sends]).toEqual([true, 4]);
    expect([await lands(3000, 0, true), sends]).toEqual([true, 5]);
  });

  it('is not misled by a reply that was held up', async () => {
    await lands(0, 3000, true);
    expect([await lands(), sends]).toEqual([true, 3]);
  });

  it('does not trust an old reading', async () => {
    await lands();
    vi.advanceTimersByTime(61_000);
    skew -= 1000;
    expect(await lands(TIMEOUT)).toBe(false);
  });
});
