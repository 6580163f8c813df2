import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Watchdog } from '../../../src/stores/redis/connection/watchdog.js';

describe('the watchdog', () => {
  let bytes;
  let watched;
  let watchdog;
  const freezeFor = (ms) => {
    vi.setSystemTime(Date.now() + ms);
    vi.advanceTimersByTime(250);
  };
  beforeEach(() => {
    vi.useFakeTimers();
    bytes = 0;
    watched = {
      limit: () => 1000,
      limitAfterFreeze: 200,
      bytesRead: () => bytes,
      ping: vi.fn(() => watchdog.sent(4)),
      onSilence: vi.fn(() => watchdog.stop()),
      onDeadAfterFreeze: vi.fn(() => watchdog.stop()),
    };
    watchdog = new Watchdog(watched);
  });
  afterEach(() => vi.useRealTimers());

  it('notices a silence, however many more commands are sent', () => {
    for (let ms = 0; ms < 1250; ms += 10) {
      expect(watched.onSilence).not.toHaveBeenCalled();
      watchdog.sent(50_000 * Math.min(ms, 1));
      vi.advanceTimersByTime(10);
    }
    expect(watched.onSilence).toHaveBeenCalledOnce();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('lets a long queue drain, and minds no silence while nothing is owed', () => {
    for (let count = 0; count < 20; count++) watchdog.sent(10);
    for (let count = 0; count < 20; count++) {
      vi.advanceTimersByTime(900);
      watchdog.answered();
    }
    vi.advanceTimersByTime(60_000);
    expect(watched.onSilence).not.toHaveBeenCalled();
    expect(watched.ping).not.toHaveBeenCalled();
  });

  it('waits for one reply for as long as its bytes come', () => {
    watchdog.sent(10);
    for (let count = 0; count < 100; count++, bytes++) vi.advanceTimersByTime(900);
    expect(watched.onSilence).not.toHaveBeenCalled();
  });

  it('gives an upload 1 ms per kB from its turn on, and shows that as progress', () => {
    watchdog.sent(10);
    watchdog.sent(10_000_000);
    vi.advanceTimersByTime(500);
    watchdog.answered();
    vi.advanceTimersByTime(9900);
    expect(watchdog.progress).not.toBe(watchdog.progress);
    vi.advanceTimersByTime(1000);
    expect(watchdog.progress).toBe(watchdog.progress);
    expect(watched.onSilence).not.toHaveBeenCalled();
    vi.advanceTimersByTime(350);
    expect(watched.onSilence).toHaveBeenCalledOnce();
  });

  it('keeps a connection that answers after a freeze', () => {
    freezeFor(5000);
    watchdog.answered();
    vi.advanceTimersByTime(5000);
    expect(watched.ping).toHaveBeenCalledOnce();
    expect(watched.onDeadAfterFreeze).not.toHaveBeenCalled();
  });

  it.each([0, 1])('soon gives up one that does not, with %i commands waiting', (waiting) => {
    if (waiting) watchdog.sent(10);
    freezeFor(5000);
    vi.advanceTimersByTime(200);
    expect(watched.onDeadAfterFreeze).toHaveBeenCalledOnce();
  });
});
