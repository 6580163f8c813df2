// Chooses the files of `npm run test:quick` by what they use, so that no list has to be kept.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';

/** These run whole programs, or thousands of generated histories. */
const SLOW_FOLDERS = ['bench', 'examples', 'released', 'consistency/model'];

const SIGNS_OF_SLOW = [
  /\bdescribeWith\(|\/servers\.js'/, // A server.
  /\b(fork|run)Script\(|'node:child_process'/, // Another process.
  /from 'typescript'|\/scripts\//, // The compiler.
  /from '@nestjs\//, // NestJS, which takes seconds to import.
];

const RELATIVE_IMPORT = /(?<=from ')\.[^']*(?=\.js')/g;

/** The test files under `root` that need no server, no other process, no compiler and no NestJS. */
export function quickTests(root: string): string[] {
  const isIn = (folder: string, file: string) => file.startsWith(join(root, folder) + sep);

  function isSlow(file: string, seen: Set<string>): boolean {
    if (seen.has(file)) return false;
    seen.add(file);
    if (SLOW_FOLDERS.some((folder) => isIn(folder, file))) return true;
    const source = readFileSync(file, 'utf8');
    if (SIGNS_OF_SLOW.some((sign) => sign.test(source))) return true;
    return (source.match(RELATIVE_IMPORT) ?? [])
      .map((name) => join(dirname(file), `${name}.ts`))
      .some((helper) => isOwnHelper(helper) && isSlow(helper, seen));
  }

  // `support` defines the slow helpers beside quick ones, so importing from it says nothing.
  function isOwnHelper(file: string): boolean {
    return !relative(root, file).startsWith('..') && !isIn('support', file) && existsSync(file);
  }

  return readdirSync(root, { recursive: true, encoding: 'utf8' })
    .map((name) => join(root, name))
    .filter((file) => file.endsWith('.test.ts') && !isSlow(file, new Set()))
    .sort();
}
