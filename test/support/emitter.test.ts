import { afterEach, expect, test, vi } from 'vitest';
import { Emitter } from '../../src/support/emitter.js';
import { settle } from './async.js';

afterEach(() => vi.restoreAllMocks());

function setUp() {
  const [faults, calls] = [[], []];
  const emitter = new Emitter(['hit', 'error'], (error, name) => faults.push([error, name]));
  const listener = (name) => (payload) => calls.push(`${name}${payload}`);
  return { emitter, faults, calls, listener };
}

test('a once listener fires once, and its neighbours are not skipped', () => {
  const { emitter, calls, listener } = setUp();
  emitter.once('hit', listener('a'));
  emitter.on('hit', listener('b'));
  emitter.on('hit', listener('c'));
  emitter.emit('hit', 1);
  emitter.emit('hit', 2);
  expect(calls).toEqual(['a1', 'b1', 'c1', 'b2', 'c2']);
});

test('a once listener fires once when an earlier listener emits the event again', () => {
  const { emitter, calls, listener } = setUp();
  emitter.once('hit', () => emitter.emit('hit', 2));
  emitter.once('hit', listener('a'));
  emitter.emit('hit', 1);
  expect(calls).toEqual(['a2']);
});

test('off removes one registration, and `heard` follows', () => {
  const { emitter, calls, listener } = setUp();
  const a = listener('a');
  emitter.on('hit', a);
  emitter.once('hit', a);
  emitter.off('hit', () => {});
  emitter.off('hit', a);
  for (const payload of [1, 2]) emitter.emit('hit', payload);
  expect([calls, emitter.heard]).toEqual([['a1', 'a2'], { hit: true, error: false }]);
  emitter.off('hit', a);
  expect(emitter.heard.hit).toBe(false);
});

test('a listener that is added during an event hears only the next', () => {
  const { emitter, calls, listener } = setUp();
  emitter.once('hit', () => emitter.on('hit', listener('a')));
  for (const payload of [1, 2]) emitter.emit('hit', payload);
  expect(calls).toEqual(['a2']);
});

test('faults of listeners are reported, except those of error listeners', async () => {
  const { emitter, faults, calls, listener } = setUp();
  emitter.emit('error', new Error('unheard'));
  for (const name of ['hit', 'error']) {
    emitter.on(name, () => Promise.reject('rejected'));
    emitter.on(name, () => JSON.parse('{'));
    emitter.on(name, listener(name));
    emitter.emit(name, 1);
  }
  await settle();
  expect(calls).toEqual(['hit1', 'error1']);
  expect(faults).toEqual([
    [expect.any(SyntaxError), 'hit'],
    ['rejected', 'hit'],
  ]);
});

test('many listeners print no warning', () => {
  const spies = [vi.spyOn(console, 'warn'), vi.spyOn(process, 'emitWarning')];
  const { emitter, calls, listener } = setUp();
  for (let count = 0; count < 500; count++) emitter.on('hit', listener('a'));
  emitter.emit('hit', 1);
  expect(calls).toHaveLength(500);
  for (const spy of spies) expect(spy).not.toHaveBeenCalled();
});
