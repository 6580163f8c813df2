import { availableParallelism } from 'node:os';
import ts from 'typescript';
import { defineConfig, type Plugin } from 'vitest/config';
import { SummaryReporter } from './test/support/summary.js';

/** Vite compiles only legacy decorators, so TypeScript compiles the tests of standard ones. */
const standardDecorators: Plugin = {
  name: 'standard-decorators',
  enforce: 'pre',
  transform(source, fileName) {
    if (!fileName.endsWith('.standard.test.ts')) return undefined;
    const { outputText, sourceMapText } = ts.transpileModule(source, {
      fileName,
      compilerOptions: {
        target: ts.ScriptTarget.ES2022,
        module: ts.ModuleKind.ESNext,
        sourceMap: true,
      },
    });
    return { code: outputText, map: sourceMapText };
  },
};

export default defineConfig({
  plugins: [standardDecorators],
  oxc: { target: 'node20', decorator: { legacy: true, emitDecoratorMetadata: true } },
  test: {
    include: ['test/**/*.test.ts'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
    // Most suites run servers beside them, which need cores too.
    maxWorkers: Math.max(2, Math.floor(availableParallelism() / 2)),
    execArgv: ['--expose-gc'],
    reporters: ['default', new SummaryReporter()],
    coverage: { include: ['src'] },
  },
});
