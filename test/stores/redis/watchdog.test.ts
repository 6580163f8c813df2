import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Watchdog } from '../../../src/stores/redis/connection/watchdog.js';

describe('the watchdog', () => {
  let silent;
  let watchdog;
  beforeEach(() => {
    vi.useFakeTimers();
    silent = vi.fn(() => watchdog.stop());
    watchdog = new Watchdog(() => 1000, silent);
  });
  afterEach(() => vi.useRealTimers());

  it('notices one unanswered command among many that are answered', () => {
    watchdog.sent();
    for (let ms = 0; ms < 1250; ms += 10) {
      expect(silent).not.toHaveBeenCalled();
      watchdog.sent().pending--;
      vi.advanceTimersByTime(10);
    }
    expect(silent).toHaveBeenCalledOnce();
  });

  it('lets a long queue drain, then stops its timer', () => {
    for (const cohort of Array.from({ length: 20 }, () => watchdog.sent())) {
      vi.advanceTimersByTime(900);
      cohort.pending--;
    }
    vi.advanceTimersByTime(250);
    expect(silent).not.toHaveBeenCalled();
    expect(vi.getTimerCount()).toBe(0);
  });
});
