import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { checkCode } from '../../scripts/docs/code.js';
import { checkLinks } from '../../scripts/docs/links.js';
import { readPage } from '../../scripts/docs/page.js';
import { runTutorial } from '../../scripts/docs/tutorial.js';

const folder = mkdtempSync(join(tmpdir(), 'tierkeep-docs-'));
afterAll(() => rmSync(folder, { recursive: true }));

function page(name, lines) {
  writeFileSync(join(folder, name), lines.join('\n'));
  return readPage(join(folder, name));
}

it('reports a type error at its line of the page, and keeps blocks apart', () => {
  const { file, blocks } = page('code.md', [
    '```ts',
    'const user = await db.user(1);',
    '```',
    '```text',
    'not code',
    '```',
    '```ts',
    'const user = await db.user(2);',
    'user.age;',
    '```',
  ]);
  expect(checkCode(blocks).filter((problem) => problem.startsWith(file))).toEqual([
    `${file}:9: Property 'age' does not exist on type 'User'.`,
  ]);
});

it('reports links to a missing file or heading, and only those', () => {
  page('other.md', ['# The `wrap()` call', '## Limits', '## Limits']);
  const links = page('links.md', [
    '# Top',
    '[a](other.md#the-wrap-call) [b](other.md#limits-1) [c](#top) [d](https://example.com/x)',
    '`handlers[0](request)`',
    '![e](gone.svg) [f](other.md#gone)',
  ]);
  expect(checkLinks(links)).toEqual([
    `${links.file}:4: broken link to gone.svg`,
    `${links.file}:4: broken link to other.md#gone`,
  ]);
});

const tutorial = (...commands) =>
  page('tutorial.md', [
    '<!-- check-docs runs this page, with free ports in place of 3000. -->',
    '```js',
    '// server.js',
    "const server = require('node:http').createServer((_, res) => res.end('pid ' + process.pid));",
    "server.listen(3000, '127.0.0.1', () => console.log('Listening on 3000'));",
    '```',
    '```console keep-running',
    '$ node server.js',
    'Listening on 3000',
    '```',
    '```console',
    ...commands,
    '```',
  ]);

it('runs a tutorial, with its files and servers', async () => {
  expect(await runTutorial(tutorial('$ curl -s 127.0.0.1:3000', 'pid ...'))).toEqual([]);
});

it('reports the first output that differs from the page, and stops the servers', async () => {
  const wrong = tutorial('$ curl -s 127.0.0.1:3000', 'pid 0', '$ false');
  const problems = await runTutorial(wrong);
  expect(problems).toEqual([expect.stringContaining(`${wrong.file}:12: `)]);
  const [, port] = problems[0].match(/127.0.0.1:(\d+)` ended with 0. It printed:\npid \d+\n/);
  expect(port).not.toBe('3000');
  await expect(fetch(`http://127.0.0.1:${port}`)).rejects.toThrow('fetch failed');
});

it('reports a command that fails, though the page shows no output', async () => {
  expect(await runTutorial(tutorial('$ exit 3'))).toEqual([
    expect.stringContaining('`exit 3` ended with 3'),
  ]);
});
