import { resolve } from 'node:path';
import ts from 'typescript';

/** The compiler options of one of the checkout's tsconfig files. */
export function compilerOptions(file: string): ts.CompilerOptions {
  const { config } = ts.readConfigFile(file, ts.sys.readFile);
  return ts.parseJsonConfigFileContent(config, ts.sys, resolve('.'), {}, resolve(file)).options;
}
