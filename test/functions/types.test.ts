import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, it } from 'vitest';

const pathOf = (file: string) => fileURLToPath(new URL(file, import.meta.url));
const FIXTURE = pathOf('types.fixture.ts');

const { config } = ts.readConfigFile(pathOf('../../tsconfig.json'), ts.sys.readFile);
const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, pathOf('../..'));

// Parsing takes most of the time, so both programs use the same files.
const plainHost = ts.createCompilerHost(options);
const parsed = new Map();
const host = {
  ...plainHost,
  getSourceFile: (name, how) =>
    parsed.get(name) ?? parsed.set(name, plainHost.getSourceFile(name, how)).get(name),
};

it.each([
  ['standard', false],
  ['legacy', true],
])('infers the types of functions under %s decorators', { timeout: 120_000 }, (_name, legacy) => {
  parsed.delete(FIXTURE);
  const program = ts.createProgram([FIXTURE], { ...options, experimentalDecorators: legacy }, host);
  const errors = program.getSemanticDiagnostics(program.getSourceFile(FIXTURE));
  expect(ts.formatDiagnostics(errors, host)).toBe('');
});
