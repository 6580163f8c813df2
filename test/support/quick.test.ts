import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { quickTests } from './quick.js';

it('leaves out the tests that are slow by themselves, by a helper or by their folder', () => {
  const root = mkdtempSync(join(tmpdir(), 'tierkeep-quick-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const files = {
    'support/async.ts': "import { fork } from 'node:child_process';",
    'a/plain.test.ts': "import { until } from '../support/async.js';",
    'a/cycle.test.ts': "import { one } from './cycle.js';",
    'a/cycle.ts': "import { two } from './cycle.js';",
    'a/server.test.ts': "describeWith('redis-server', 'on Redis', () => {});",
    'a/process.test.ts': "await runScript('child.ts');",
    'a/types.test.ts': "import ts from 'typescript';",
    'a/indirect.test.ts': "import { open } from './setup.js';",
    'a/setup.ts': "import { startRedis } from '../support/servers.js';",
    'bench/plain.test.ts': '',
  };
  for (const [name, source] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), source);
  }
  expect(quickTests(root).map((file) => relative(root, file))).toEqual([
    'a/cycle.test.ts',
    'a/plain.test.ts',
  ]);
});
