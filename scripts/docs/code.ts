import { relative, resolve } from 'node:path';
import ts from 'typescript';
import { compilerOptions } from '../compiler-options.js';
import type { Block } from './page.js';

const CONTEXT = resolve('scripts/docs-context.d.ts');

/** NestJS needs legacy decorators. Every other block gets the standard ones. */
const isForNest = ({ code }: Block) => /from '(@nestjs\/|tierkeep\/nestjs)/.test(code);

function compile(blocks: Block[], experimentalDecorators: boolean): string[] {
  if (blocks.length === 0) return [];
  const options: ts.CompilerOptions = {
    ...compilerOptions('tsconfig.tools.json'),
    experimentalDecorators,
    moduleDetection: ts.ModuleDetectionKind.Force,
    noUnusedLocals: false,
    noUnusedParameters: false,
    // This would skip the context too, and a mistake there would make its names `any`.
    skipLibCheck: false,
  };
  // The files exist only in memory, named so that they find the checkout's packages.
  const files = new Map(blocks.map((block, index) => [resolve(`block-${index}.ts`), block]));
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => files.get(name)?.code ?? ts.sys.readFile(name);
  const names = [CONTEXT, ...files.keys()];
  const program = ts.createProgram(names, options, host);

  return names.flatMap((name) => {
    const source = program.getSourceFile(name);
    if (!source) throw new Error(`Cannot read ${name}`);
    const { file, line } = files.get(name) ?? { file: relative('.', name), line: 1 };
    const diagnostics = [
      ...program.getSyntacticDiagnostics(source),
      ...program.getSemanticDiagnostics(source),
    ];
    return diagnostics.map(({ start = 0, messageText }) => {
      const offset = source.getLineAndCharacterOfPosition(start).line;
      return `${file}:${line + offset}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
    });
  });
}

/** One message for each type error, with its place on the page. */
export function checkCode(blocks: Block[]): string[] {
  const plain = blocks.filter((block) => !isForNest(block));
  return [...new Set([...compile(plain, false), ...compile(blocks.filter(isForNest), true)])];
}
