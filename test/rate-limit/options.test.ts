import { expect, test } from 'vitest';
import { createRateLimiter } from '../../src/rate-limit/index.js';
import { memoryStore } from '../../src/stores/memory/index.js';
import { admitted, fakeDate, limiterFor, START } from './support.js';

const ONE = { limit: 2, window: '1m' };
const TWO = {
  rules: [
    { name: 'rate', ...ONE },
    { limit: 5, window: '90s' },
  ],
};

test.each([
  [undefined, /options of createRateLimiter must be an object/],
  [{ window: '1m' }, /limit must be a whole number, 1 or more, not undefined/],
  ...[0, -1, 1.5, Number.NaN, Infinity, '5'].map((limit) => [{ ...ONE, limit }, /limit must be/]),
  [{ ...ONE, limit: 2e15 }, /limit must be 1000000000000000 or less/],
  ...[0, -1, Infinity, 'soon', undefined].map((window) => [{ ...ONE, window }, /^window is/]),
  [{ ...ONE, windowMs: 5 }, /no option "windowMs". Did you mean "window"/],
  [{ ...ONE, algorithm: 'leaky' }, /algorithm must be one of .* not "leaky"/],
  [{ ...ONE, burst: 5 }, /burst must be left out unless/],
  [{ algorithm: 'token-bucket', limit: 1e12, window: '1d' }, /count in larger units/],
  [{ ...ONE, store: memoryStore() }, /name must be a non-empty/],
  [{ ...ONE, name: 'a', store: 'redis://user:secret@127.0.0.1' }, /^(?!.*secret).*not a store/],
  [{ ...ONE, ...TWO }, /limit must be inside a rule/],
  [{ rules: [] }, /rules must be 1 to 16/],
  [{ rules: Array(17).fill(ONE) }, /rules must be 1 to 16/],
  [{ rules: [ONE, ONE] }, /rules\[1\].name must be a name that no other rule has/],
  [{ rules: [ONE, { ...ONE, limit: 0 }] }, /rules\[1\].limit must be/],
  [{ ...ONE, overrides: 5 }, /overrides must be an object, a Map or a function/],
  [{ ...ONE, overrides: { k: { limit: 0 } } }, /overrides\["k"\].limit must be/],
  [{ ...ONE, overrides: new Map([['k', { limt: 1 }]]) }, /Did you mean "limit"/],
  [{ ...ONE, overrides: new Map([[7, ONE]]) }, /A key of overrides must be a string/],
  [{ ...TWO, overrides: { k: { limit: 1 } } }, /must be under rules/],
  [{ ...TWO, overrides: { k: { rules: { rat: {} } } } }, /Did you mean "rate"/],
  [{ ...ONE, adaptive: 'yes' }, /adaptive must be an object/],
  [{ ...ONE, adaptive: { maxUserScaling: 0.5 } }, /maxUserScaling must be/],
  [
    { ...ONE, adaptive: { highActivityThreshold: 2 } },
    /highActivityThreshold must be .* 3 or more/,
  ],
  [{ ...ONE, adaptive: { monitoringWindow: '1s' } }, /recalculationInterval must be no longer/],
  [{ ...ONE, onStoreError: 'ignore' }, /onStoreError must be one of/],
  [{ ...ONE, storeTimeout: 0 }, /storeTimeout is 0/],
  [{ ...ONE, refusalTtl: Infinity }, /refusalTtl is Infinity/],
  [{ ...ONE, maxKeys: 0 }, /maxKeys must be/],
  [{ ...ONE, maxQueue: -1 }, /maxQueue must be/],
])('bad options %# are refused', (options, message) => {
  const code = expect.stringMatching(/^INVALID_/);
  expect(() => createRateLimiter(options)).toThrow(
    expect.objectContaining({ code, message: expect.stringMatching(message) }),
  );
});

test.each([
  ['consume', undefined, undefined, 'INVALID_KEY'],
  ['consume', Number.NaN, undefined, 'INVALID_KEY'],
  ['consume', 'k', 2, 'INVALID_OPTION'],
  ...[-1, 0.5, Number.NaN, '1', null].map((cost) => ['consume', 'k', { cost }, 'INVALID_OPTION']),
  ['consume', 'k', { priority: 'high' }, 'INVALID_OPTION'],
  ['consume', 'k', { maxWait: 1 }, 'INVALID_OPTION'],
  ['refund', 'k', { cost: -1 }, 'INVALID_OPTION'],
  ['acquire', 'k', { maxWait: -1 }, 'INVALID_DURATION'],
  ['acquire', 'k', { signal: {} }, 'INVALID_OPTION'],
  ['block', 'k', Infinity, 'INVALID_DURATION'],
  ...['consume', 'peek', 'acquire'].map((method) => [method, 'k', { cost: 3 }, 'COST_TOO_HIGH']),
])('%s(%s, %o) rejects with %s and spends nothing', async (method, key, argument, code) => {
  const limiter = limiterFor(ONE);
  await expect(limiter[method](key, argument)).rejects.toMatchObject({ code });
  expect(await admitted(limiter, 'k', 3)).toBe(2);
});

test('a cost that can never fit says so, and names the rule', () => {
  expect(() => limiterFor(TWO).consumeSync('k', { cost: 3 })).toThrow(
    'A cost of 3 can never fit: the rule "rate" gives at most 2 at once.',
  );
});

test('wrap checks what it is given at once', () => {
  expect(() => limiterFor(ONE).wrap('fn')).toThrow(/must be a function/);
  expect(() => limiterFor(ONE).wrap(() => 1, { maxWait: 'soon' })).toThrow(/maxWait is "soon"/);
});

test.each([
  ['an object', { vip: { limit: 4 } }],
  ['a Map', new Map([['vip', { limit: 4 }]])],
  ['a function', (key) => (key === 'vip' ? { limit: 4 } : undefined)],
])('overrides can be %s', async (_, overrides) => {
  fakeDate();
  const limiter = limiterFor({ ...ONE, algorithm: 'token-bucket', overrides });
  expect(await admitted(limiter, 'vip', 9)).toBe(4);
  expect(await admitted(limiter, 'constructor', 9)).toBe(2);
  expect(limiter.rulesFor('vip')).toMatchObject([{ limit: 4, burst: 4, window: 60_000 }]);
  expect(limiter.rulesFor('other')).toBe(limiter.rules);
});

test('an override changes rules by name', () => {
  const limiter = limiterFor({ ...TWO, overrides: { vip: { rules: { rate: { window: '1s' } } } } });
  expect(limiter.rulesFor('vip')).toEqual([
    { name: 'rate', algorithm: 'sliding-window', limit: 2, window: 1000, burst: 2 },
    { name: '5-in-90s', algorithm: 'sliding-window', limit: 5, window: 90_000, burst: 5 },
  ]);
});

test('an override that comes as a promise is refused, not ignored', async () => {
  const limiter = limiterFor({ ...ONE, overrides: () => Promise.reject(new Error('no plan')) });
  await expect(limiter.consume('k')).rejects.toThrow(/without a promise/);
});

test('decisions are counted and announced, and a listener cannot break one', async () => {
  fakeDate();
  const limiter = limiterFor({ name: 'api', ...ONE });
  const heard = [];
  const fault = new Error('listener');
  const hear = (event) => heard.push(event);
  limiter.on('refused', hear).on('error', hear);
  limiter.once('allowed', () => {
    throw fault;
  });
  expect(await admitted(limiter, 'k', 2)).toBe(2);
  await limiter.peek('k');
  const result = limiter.consumeSync('k', { priority: 'user' });
  limiter.off('refused', hear).consumeSync('k');
  expect(result).toMatchObject({ allowed: false, rule: 'api', resetAt: START + 60_000 });
  expect(heard).toEqual([fault, { ...result, key: 'k', cost: 1, priority: 'user' }]);
  expect(limiter.stats()).toMatchObject({ allowed: 2, refused: 2, storeErrors: 0 });
});
