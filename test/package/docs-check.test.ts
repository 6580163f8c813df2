import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { checkCode } from '../../scripts/docs/code.js';
import { checkLinks } from '../../scripts/docs/links.js';
import { readPage } from '../../scripts/docs/page.js';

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
