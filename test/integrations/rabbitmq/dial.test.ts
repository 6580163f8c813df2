import { EventEmitter } from 'node:events';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { rabbitBus } from '../../../src/integrations/rabbitmq/index.js';
import { listen } from '../../stores/redis/harness.js';
import { settle } from '../../support/async.js';

const { connect } = vi.hoisted(() => ({ connect: vi.fn() }));
vi.mock('amqplib', () => ({ connect }));

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(Math, 'random').mockReturnValue(0);
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
  connect.mockReset();
});

async function pass(ms) {
  for (let passed = 0; passed <= ms; passed += 250) {
    if (passed > 0) vi.advanceTimersByTime(250);
    await vi.dynamicImportSettled();
    await settle();
  }
}

it('redials ever more slowly, but at least every two seconds', async () => {
  const dialedAt = [];
  connect.mockImplementation(async () => {
    dialedAt.push(Date.now());
    throw new Error('refused');
  });
  const heard = listen(rabbitBus('amqp://127.0.0.1'));
  await pass(6000);
  heard.stop();
  const pauses = dialedAt.slice(1).map((time, index) => time - dialedAt[index]);
  expect(pauses).toEqual([250, 500, 1000, 2000, 2000]);
  expect([heard.states, vi.getTimerCount()]).toEqual([['down'], 0]);
});

it.each(['unblocked', 'close'])('does not redial during an alarm, until %s', async (event) => {
  const never = () => new Promise(() => {});
  const connection = Object.assign(new EventEmitter(), {
    createConfirmChannel: never,
    close: never,
  });
  connect.mockResolvedValueOnce(connection).mockImplementation(never);
  const heard = listen(rabbitBus('amqp://127.0.0.1'));
  await pass(0);
  connection.emit('blocked', 'low on memory');
  await pass(5000);
  const [[, { signal }]] = connect.mock.calls;
  expect([connect.mock.calls.length, signal.aborted]).toEqual([1, false]);
  connection.emit(event);
  await pass(500);
  expect([connect.mock.calls.length, signal.aborted]).toEqual([2, true]);
  heard.stop();
});
