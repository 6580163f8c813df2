import { existsSync, readdirSync } from 'node:fs';
import { checkCode } from './code.js';
import { checkLinks } from './links.js';
import { readPage } from './page.js';
import { isTutorial, runTutorial } from './tutorial.js';

function allPages(): string[] {
  const docs = existsSync('docs') ? readdirSync('docs').map((file) => `docs/${file}`) : [];
  return [...readdirSync('.'), ...docs].filter((file) => file.endsWith('.md'));
}

const named = process.argv.slice(2);
const pages = (named.length > 0 ? named : allPages()).map(readPage);
const blocks = pages.flatMap((page) => page.blocks);
const problems = [...checkCode(blocks), ...pages.flatMap(checkLinks)];
const tutorials = pages.filter(isTutorial);
for (const page of tutorials) problems.push(...(await runTutorial(page)));

for (const problem of problems) console.error(problem);
console.log(
  `${pages.length} pages (${tutorials.length} run), ${blocks.length} code blocks, ${problems.length} problems`,
);
process.exitCode = problems.length > 0 ? 1 : 0;
