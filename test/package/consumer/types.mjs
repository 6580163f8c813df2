// Compiles a user of every entry point under each module resolution, with skipLibCheck off.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import ts from 'typescript';
import { entryPoints } from './load.mjs';

const source = `
${entryPoints.map((name, index) => `export * as entry${index} from '${name}';`).join('\n')}
import { createCache, memoryStore } from 'tierkeep';
import { redisStore } from 'tierkeep/redis';

const cache = createCache({ stores: [memoryStore(), redisStore('redis://127.0.0.1')] });
export const right: Promise<number> = cache.wrap('key', async () => 1, '5m');
// @ts-expect-error The value's type comes from the loader.
export const wrong: Promise<string> = cache.wrap('key', async () => 1);
const find = cache.memoize(async (id: number) => String(id), { name: 'x', key: (id) => id.toFixed() });
export const found: Promise<string> = find(1);
// @ts-expect-error The options' types come from the function.
cache.memoize((id: number) => id, { name: 'x', key: (id: string) => id });
const rows = cache.loader(async (ids: number[]) => ids.map((id) => ({ id })), { name: 'x', idOf: (row) => row.id });
export const row: Promise<{ id: number } | undefined> = rows.get(1);
`;

const setups = [
  ['user.mts', 'nodenext', 'nodenext'],
  ['user.cts', 'nodenext', 'nodenext'],
  ['user.ts', 'commonjs', 'node10'],
  ['user.ts', 'esnext', 'bundler'],
];

for (const [file, module, moduleResolution] of setups) {
  writeFileSync(file, source);
  const { options } = ts.convertCompilerOptionsFromJson(
    { module, moduleResolution, target: 'es2022', lib: ['es2022'], strict: true },
    '.',
  );
  const host = ts.createCompilerHost(options);
  const program = ts.createProgram([file], options, host);
  // What other packages' declarations get wrong is not ours to fix.
  const errors = program
    .getSourceFiles()
    .filter(({ fileName }) => fileName === file || fileName.includes('/tierkeep/dist/'))
    .flatMap((ours) => ts.getPreEmitDiagnostics(program, ours));
  assert.ok(errors.length === 0, `${file}, ${module}:\n${ts.formatDiagnostics(errors, host)}`);
  console.log(
    `On TypeScript ${ts.version}, the types compile in ${file} under ${moduleResolution} resolution.`,
  );
}
