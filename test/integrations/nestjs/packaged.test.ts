import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import ts from 'typescript';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { withoutTimingWarnings } from './application.js';

const source = readFileSync(new URL('packaged-application.ts', import.meta.url), 'utf8');

describeWith('redis-server', 'the built package', () => {
  let server;
  let project: string;
  beforeAll(async () => {
    server = await startRedis();
    project = mkdtempSync(join(tmpdir(), 'tierkeep-nestjs-'));
    mkdirSync(join(project, 'node_modules'));
    symlinkSync(resolve('.'), join(project, 'node_modules/tierkeep'));
    for (const name of ['@nestjs', 'class-transformer']) {
      symlinkSync(resolve('node_modules', name), join(project, 'node_modules', name));
    }
  });
  afterAll(() => {
    rmSync(project, { recursive: true });
    return server.stop();
  });

  it.each([
    ['mjs', 'express'],
    ['mjs', 'fastify'],
    ['cjs', 'express'],
    ['cjs', 'fastify'],
  ])(
    'serves from a .%s application on %s, which then exits by itself',
    async (format, platform) => {
      const compilerOptions = {
        target: ts.ScriptTarget.ES2022,
        module: format === 'cjs' ? ts.ModuleKind.CommonJS : ts.ModuleKind.ES2022,
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      };
      const file = join(project, `main.${format}`);
      writeFileSync(file, ts.transpileModule(source, { compilerOptions }).outputText);
      const args = [file, platform, server.url, format + platform];
      const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 25_000 });
      expect(withoutTimingWarnings(stdout).trim().split('\n')).toEqual([
        format,
        'MISS {"read":1}',
        'HIT {"read":1}',
        '429',
        'closed',
      ]);
    },
  );
});
