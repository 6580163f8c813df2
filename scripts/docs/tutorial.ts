// Follows a page as its reader would, in an empty folder. The page asks for that with a comment:
//   <!-- check-docs runs this page, with free ports in place of 6390 and 3000. -->
//
// - A `js` block whose first line is `// name.js` is saved under that name.
// - In a `console` block, a line that starts with `$ ` is run, and must print the lines below it.
//   There `...` stands for any text. If the page shows no output, any will do.
// - The command of a `console keep-running` block is left running once it has printed them.
// - `npm install` downloads nothing: it links this checkout and its packages.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { until } from '../../test/support/async.js';
import { freePort } from '../../test/support/ports.js';
import type { Fence, Page } from './page.js';
import { Terminals } from './terminals.js';

const MARKER = /^<!-- check-docs runs this page\b/;
const COMMAND_TIMEOUT = 60_000;

interface Command {
  line: number;
  text: string;
  shown: string;
  keepsRunning: boolean;
}

export function isTutorial({ prose }: Page): boolean {
  return prose.some((line) => MARKER.test(line));
}

/** The page's blocks, with a free port in place of each that its marker names. */
async function withFreePorts({ prose, fences }: Page): Promise<Fence[]> {
  const ports = new Map<string, number>();
  for (const port of prose.find((line) => MARKER.test(line))?.match(/\d+/g) ?? []) {
    let free = await freePort();
    while ([...ports.values()].includes(free)) free = await freePort();
    ports.set(port, free);
  }
  const replace = (number: string) => String(ports.get(number) ?? number);
  return fences.map((fence) => ({ ...fence, code: fence.code.replace(/\b\d+\b/g, replace) }));
}

function commandsOf({ code, line, info }: Fence): Command[] {
  const commands: Command[] = [];
  const keepsRunning = info.includes('keep-running');
  for (const [index, text] of code.split('\n').entries()) {
    const last = commands.at(-1);
    if (text.startsWith('$ ')) {
      commands.push({ line: line + index, text: text.slice(2), shown: '', keepsRunning });
    } else if (last) {
      last.shown += `${text}\n`;
    }
  }
  return commands;
}

function matches(shown: string, output: string): boolean {
  if (shown.trim() === '') return true;
  const pieces = shown.trim().split('...');
  const literals = pieces.map((piece) => piece.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'));
  return new RegExp(`^${literals.join('.*')}$`, 's').test(output.trim());
}

/** Links each package of an `npm install` line. A git URL stands for this checkout. */
function linkPackages(command: string, folder: string): void {
  const modules = join(folder, 'node_modules');
  mkdirSync(join(modules, '.bin'), { recursive: true });
  for (const name of command.match(/"[^"]*"|\S+/g)?.slice(2) ?? []) {
    if (name.includes('git+')) {
      const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
      symlinkSync(resolve('.'), join(modules, manifest.name));
      symlinkSync(resolve(manifest.bin.tierkeep), join(modules, '.bin/tierkeep'));
    } else {
      mkdirSync(dirname(join(modules, name)), { recursive: true });
      symlinkSync(resolve('node_modules', name), join(modules, name));
    }
  }
}

/** Gives what is wrong, if anything is. */
async function run(command: Command, terminals: Terminals): Promise<string | undefined> {
  const { text, shown, keepsRunning } = command;
  const job = terminals.start(text);
  const isDone = () => job.exit !== undefined || (keepsRunning && matches(shown, job.output));
  await until(isDone, COMMAND_TIMEOUT).catch(() => {});
  if (job.exit === (keepsRunning ? undefined : 0) && matches(shown, job.output)) return undefined;
  const state = job.exit === undefined ? 'is still running' : `ended with ${job.exit}`;
  return `\`${text}\` ${state}. It printed:\n${job.output.trim()}\nThe page shows:\n${shown.trim()}`;
}

/** A message for the first step that does not go as the page says. Later steps depend on it. */
export async function runTutorial(page: Page): Promise<string[]> {
  const folder = mkdtempSync(join(tmpdir(), 'tierkeep-tutorial-'));
  const terminals = new Terminals(folder);
  try {
    for (const fence of await withFreePorts(page)) {
      const name = fence.info[0] === 'js' && fence.code.match(/^\/\/ (\S+\.js)\n/)?.[1];
      if (name) writeFileSync(join(folder, basename(name)), fence.code);
      for (const command of fence.info[0] === 'console' ? commandsOf(fence) : []) {
        if (command.text.startsWith('npm install ')) {
          linkPackages(command.text, folder);
          continue;
        }
        const problem = await run(command, terminals);
        if (problem) return [`${page.file}:${command.line}: ${problem}`];
      }
    }
    return [];
  } finally {
    await terminals.close();
    rmSync(folder, { recursive: true, force: true });
  }
}
