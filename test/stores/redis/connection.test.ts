import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Connection } from '../../../src/stores/redis/connection/connection.js';
import { deferred } from '../../support/async.js';

describe('a connection', () => {
  let attempts;
  let connection;
  const route = { send: () => new Promise(() => {}), bytesRead: () => 0 };
  const advance = (ms) => vi.advanceTimersByTimeAsync(ms);
  const outcome = (promise) => promise.catch((error) => error);

  beforeEach(() => {
    vi.useFakeTimers();
    attempts = [];
    connection = new Connection((life) => {
      attempts.push({ life, ...deferred() });
      return attempts.at(-1).promise;
    });
  });
  afterEach(() => {
    connection.close();
    expect(vi.getTimerCount()).toBe(0);
    vi.useRealTimers();
  });

  it('dials once for all the calls that wait for it', async () => {
    expect(attempts).toHaveLength(0);
    const calls = [connection.use(), connection.use()];
    attempts[0].resolve(route);
    expect(await calls[0]).toBe(await calls[1]);
    expect(attempts).toHaveLength(1);
  });

  it('fails at once while Redis is down, and redials at a bounded rate', async () => {
    const first = outcome(connection.use());
    attempts[0].reject(new Error('refused'));
    expect(await first).toMatchObject({ code: 'TIER_UNAVAILABLE', message: /refused/ });
    for (let ms = 0; ms <= 100; ms += 10) {
      await expect(connection.use()).rejects.toBe(await first);
      await advance(10);
    }
    expect(attempts).toHaveLength(2);
    attempts[1].resolve(route);
    await advance(0);
    expect(await connection.use()).toMatchObject({ route });
  });

  it.each([0, 1])('overlaps attempts, and keeps whichever succeeds (%i)', async (winner) => {
    const first = connection.open();
    await advance(500);
    void connection.open();
    attempts[winner].resolve(route);
    expect((await first).life).toBe(attempts[winner].life);
    expect(attempts[1 - winner].life.signal.aborted).toBe(true);
  });

  it('gives up on an attempt after 5 s', async () => {
    const call = outcome(connection.use());
    await advance(5000);
    expect(await call).toMatchObject({ code: 'TIER_TIMEOUT' });
    expect(attempts[0].life.signal.aborted).toBe(true);
  });

  it('waits for a new session after the server has merely closed the old one', async () => {
    const first = connection.use();
    attempts[0].resolve(route);
    (await first).life.abort(new Error('closed'));
    const second = connection.use();
    attempts[1].resolve(route);
    expect((await second).life).toBe(attempts[1].life);
  });

  it('keeps a silent session for as long as a caller would wait', async () => {
    connection.tolerate(3000);
    const opening = connection.use();
    attempts[0].resolve(route);
    void (await opening).send(0, ['PING']);
    await advance(3000);
    expect(connection.session).toBeDefined();
    await advance(250);
    await expect(connection.use()).rejects.toMatchObject({ code: 'TIER_TIMEOUT' });
  });

  it('bounds the commands that wait for replies', async () => {
    const opening = connection.use();
    attempts[0].resolve(route);
    const session = await opening;
    for (let count = 0; count < 50_000; count++) void session.send(0, ['PING']);
    await expect(session.send(0, ['PING'])).rejects.toMatchObject({ code: 'TIER_OVERFLOW' });
  });

  it('rejects waiting calls when closed, and ignores the late success', async () => {
    const call = outcome(connection.use());
    connection.close();
    attempts[0].resolve(route);
    await advance(0);
    expect(await call).toMatchObject({ code: 'TIER_CLOSED' });
    expect(connection.session).toBeUndefined();
  });
});
