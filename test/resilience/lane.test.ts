import { setImmediate as nextIteration } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { Lane } from '../../src/remote/lane.js';

/** Sends to a client that, as node-redis does, writes what it was given in a `setImmediate`. */
class ClientLane extends Lane {
  writes = [];
  cuts = 0;
  #queued = [];

  constructor(window = Infinity) {
    super();
    this.window = window;
  }

  add(item) {
    this.push(item);
    this.schedule();
  }

  cut() {
    this.cuts++;
    return Math.min(this.waiting, this.window - this.inFlight);
  }

  send(items) {
    if (this.#queued.length === 0) setImmediate(() => this.writes.push(this.#queued.splice(0)));
    this.#queued.push(...items);
  }
}

const nextTick = () => new Promise((resolve) => process.nextTick(resolve));

it("gets the calls of later ticks into the client's next write", async () => {
  const lane = new ClientLane();
  for (const item of ['a', 'b', 'c']) {
    lane.add(item);
    await nextTick();
  }
  await nextIteration();
  expect(lane.writes).toEqual([['a', 'b', 'c']]);
});

it('rests while its window is full, and goes on at an answer', async () => {
  const lane = new ClientLane(1);
  lane.add('a');
  lane.add('b');
  for (let count = 0; count < 3; count++) await nextIteration();
  const { cuts } = lane;
  for (let count = 0; count < 3; count++) await nextIteration();
  expect([lane.cuts, lane.writes]).toEqual([cuts, [['a']]]);
  lane.answered(1);
  for (let count = 0; count < 2; count++) await nextIteration();
  expect(lane.writes).toEqual([['a'], ['b']]);
});
