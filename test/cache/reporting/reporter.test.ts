import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Monitor } from '../../../src/cache/monitor.js';
import { readSettings } from '../../../src/cache/options.js';
import { createCache, TierError, ValueError } from '../../../src/index.js';
import { warnOnce } from '../../../src/support/warnings.js';
import { until } from '../../support/async.js';
import { coded, faultyKeyv } from '../setup.js';

let warnings: string[];
beforeEach(() => {
  warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((text) => void warnings.push(String(text)));
});
afterEach(() => vi.restoreAllMocks());

function recordingLogger() {
  const lines: string[] = [];
  const at = (level: string) => (line: string) => lines.push(`${level} ${line}`);
  return { lines, logger: { info: at('info'), warn: at('warn'), error: at('error') } };
}

test('a cause is warned of once, whatever key or count its message names', () => {
  for (let id = 0; id < 100; id++) warnOnce('A', `The key "user:${id}" failed ${id} times`);
  warnOnce('A', 'Cannot reach 127.0.0.1:6379');
  warnOnce('A', 'Cannot reach 127.0.0.1:6380');
  expect(warnings).toHaveLength(3);
});

test('a failure with endless wordings is bounded, and leaves room for other codes', () => {
  for (let length = 1; length < 100; length++) warnOnce('B', 'x'.repeat(length));
  warnOnce('C', 'redis://app:secret@db\nfailed\u001b[2J');
  expect(warnings).toHaveLength(11);
  expect(warnings.at(-1)).toBe('redis://***@db\\nfailed\\u001b[2J');
});

test('namespace and max are still ignored, with a warning that names the fix', async () => {
  createCache({ namespace: undefined, max: undefined, isGlobal: true });
  expect(warnings).toEqual([]);
  createCache({ namespace: 'a', max: 1 });
  const cache = createCache({ namespace: 'a', max: 1 });
  expect(warnings).toEqual([
    expect.stringContaining('redisStore(url, { namespace })'),
    expect.stringContaining('memoryStore({ max })'),
  ]);
  await cache.mset(['x', 'y'].map((key) => ({ key, value: 1 })));
  expect(await cache.stores[0].get(['x', 'y'])).toEqual([1, 1]);
});

test('a logger hears of each outage and each recovery, also beside a listener', async () => {
  const { lines, logger } = recordingLogger();
  const { keyv, failing } = faultyKeyv();
  const cache = createCache({ stores: [keyv], logger, cacheId: 'shop' }).on('error', () => {});
  for (const _outage of [1, 2]) {
    failing.add('get');
    for (let id = 0; id < 50; id++) await cache.get(`key${id}`);
    failing.clear();
    await until(() => cache.health().status === 'up');
    expect(lines.splice(0)).toEqual([
      expect.stringMatching(/^warn tierkeep \(shop\): .*The store is down/),
      expect.stringMatching(/^error tierkeep \(shop\): The tier primary is down.*store is down/),
      'info tierkeep (shop): The tier primary is up again.',
    ]);
  }
  expect(warnings).toEqual([]);
  await cache.disconnect();
});

test('the node of a cluster is named in the events and the log', () => {
  const { lines, logger } = recordingLogger();
  const monitor = new Monitor(readSettings({ logger }));
  const [position, error] = [{ index: 0, label: 'primary' }, new TierError('TIER_FAILED', 'Lost.')];
  const listener = vi.fn();
  monitor.events.on('tierUp', listener);
  monitor.tierDown(position, error, '127.0.0.1:7000');
  monitor.tierUp(position, '127.0.0.1:7000');
  monitor.tierUp(position);
  expect(lines[0]).toBe(
    'error tierkeep: The node 127.0.0.1:7000 of the tier primary is down. Lost.',
  );
  expect(listener.mock.calls).toStrictEqual([
    [{ store: 'primary', tier: 0, node: '127.0.0.1:7000' }],
    [{ store: 'primary', tier: 0 }],
  ]);
});

test('loads that store nothing are counted by reason, and an unstorable value is warned of', () => {
  const monitor = new Monitor(readSettings({}));
  const [listener, error] = [vi.fn(), new ValueError('UNSTORABLE_VALUE', 'It is a function.')];
  monitor.events.on('notStored', listener);
  monitor.notStored('a', 'skipped');
  monitor.reset();
  monitor.notStored('b', 'unstorable', error);
  expect(listener.mock.calls).toStrictEqual([
    [{ key: 'a', reason: 'skipped' }],
    [{ key: 'b', reason: 'unstorable', error }],
  ]);
  expect(monitor.counters.notStored).toMatchObject({ skipped: 0, unstorable: 1 });
  expect(monitor.lifetime().notStored).toMatchObject({ skipped: 1, unstorable: 1 });
  expect(warnings).toEqual(['It is a function.']);
});

test.each([
  [{ logger: console.log }, 'logger must be an object with warn'],
  [{ logger: { warn() {} } }, 'logger must be an object with warn'],
  [{ enabled: 'false' }, 'enabled must be true or false'],
  [{ waitUntil: {} }, 'waitUntil must be a function'],
  [{ maxTags: 0 }, 'maxTags must be a whole number'],
  [{ loger: console }, 'Did you mean "logger"?'],
  [{ metrics: true }, 'no option "metrics". Remove it, or check its name.'],
])('bad options are refused (%#)', (options, text) => {
  expect(() => createCache(options)).toThrow(coded('INVALID_OPTION', text));
});

test('an event or a hook is suggested only when it is near', () => {
  const [cache, noop] = [createCache(), () => {}];
  expect(() => cache.on('hits', noop)).toThrow('There is no event "hits". Did you mean "hit"?');
  expect(() => cache.onHook('beforeget', noop)).toThrow('Did you mean "beforeGet"?');
  expect(() => cache.on('connect', noop)).toThrow('"connect". Remove it, or check its name.');
  expect(() => cache.onHook('transform', noop)).toThrow('"transform". Remove it');
});
