import { resolve } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { compilerOptions } from '../../../scripts/compiler-options.js';

const PROGRAM = resolve('test/cache/drop-in/program.ts');

test.each([
  ['cache-manager', {}],
  ['tierkeep', { 'cache-manager': [resolve('src/index.ts')] }],
])(
  'a program written for cache-manager compiles against %s',
  { timeout: 60_000 },
  (_name, paths) => {
    const program = ts.createProgram([PROGRAM], { ...compilerOptions('tsconfig.json'), paths });
    const errors = ts
      .getPreEmitDiagnostics(program, program.getSourceFile(PROGRAM))
      .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'));

    expect(errors).toEqual([]);
    expect(program.getSourceFile(resolve('src/index.ts')) !== undefined).toBe(
      'cache-manager' in paths,
    );
  },
);
