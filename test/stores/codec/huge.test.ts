import { expect, it } from 'vitest';
import { runScript } from '../../support/async.js';

it('keeps or refuses huge values under a 256 MB heap, and never aborts', async () => {
  const { stdout, stderr } = await runScript(new URL('huge.fixture.ts', import.meta.url), [], {
    execArgv: ['--max-old-space-size=256'],
    timeout: 110_000,
  });
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({
    undefineds: 'UNSTORABLE_VALUE',
    dates: 'UNSTORABLE_VALUE',
    rows: 'UNSTORABLE_VALUE',
    text: 'UNSTORABLE_VALUE',
    escapes: 'UNSTORABLE_VALUE',
    objects: 'UNSTORABLE_VALUE',
    map: 'UNSTORABLE_VALUE',
    'stored objects': 'UNREADABLE_ENTRY',
    'stored maps': 'UNREADABLE_ENTRY',
    'fewer undefineds': 'kept',
    'plain rows': 'kept',
  });
}, 120_000);
