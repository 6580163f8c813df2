import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';

export const PROGRAMS = [
  'redis-server',
  'nutcracker',
  'memcached',
  'saslpasswd2',
  'postgres',
  'nats-server',
  'rabbitmq-server',
  'epmd',
  'erl_call',
  'openssl',
  'curl',
  'promtool',
  'chromium',
] as const;

export type Program = (typeof PROGRAMS)[number];

/** The `bin` folders of the packages under `parent` whose names match, newest first. */
function versionedFolders(parent: string, name: RegExp): string[] {
  if (!existsSync(parent)) return [];
  return readdirSync(parent)
    .filter((entry) => name.test(entry))
    .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }))
    .map((entry) => join(parent, entry, 'bin'));
}

/** Debian and Homebrew keep several servers off a normal user's PATH. */
const folders = [
  // Debian's wrapper on the PATH would switch to the system's user and folders.
  '/usr/lib/rabbitmq/bin',
  ...(process.env.PATH ?? '').split(delimiter),
  '/usr/sbin',
  '/usr/local/sbin',
  ...versionedFolders('/usr/lib/postgresql', /^\d/),
  ...['/opt/homebrew/opt', '/usr/local/opt', '/home/linuxbrew/.linuxbrew/opt'].flatMap((kegs) => [
    ...versionedFolders(kegs, /^postgresql/),
    join(kegs, 'cyrus-sasl/sbin'),
    join(kegs, 'rabbitmq/sbin'),
    ...versionedFolders(kegs, /^erlang/),
    join(kegs, 'erlang/lib/erlang/bin'),
  ]),
];

const macBrowsers = [
  '/Applications/Chromium.app/Contents/MacOS/Chromium',
  '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
];

/** The program's path, or `undefined` when it is not installed. */
export function findProgram(program: Program): string | undefined {
  const paths = folders.map((folder) => join(folder, program));
  if (program === 'chromium') {
    paths.push(...folders.map((folder) => join(folder, 'google-chrome')), ...macBrowsers);
  }
  return paths.find((path) => existsSync(path));
}

export function requireProgram(program: Program): string {
  const path = findProgram(program);
  if (!path) throw new Error(`${program} is not installed. Run scripts/test, which installs it.`);
  return path;
}
