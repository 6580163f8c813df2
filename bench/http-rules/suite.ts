import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';

export const SUITE = 'http-cache-tests@0.4.5';

export interface Test {
  readonly id: string;
  /** A test with no kind is required. */
  readonly kind?: 'required' | 'optimal' | 'check';
  readonly browser_only?: boolean;
  readonly depends_on?: readonly string[];
}

export interface Group {
  readonly id: string;
  readonly tests: readonly Test[];
}

/** By test: true, or the kind of failure and its message. */
export type Results = Readonly<Record<string, true | readonly [string, string] | undefined>>;

export interface Suite {
  readonly groups: readonly Group[];
  /** The results that the package ships for Squid. */
  readonly squid: Results;
  /** The suite's origin server, as a request handler. */
  origin(req: IncomingMessage, res: ServerResponse): void;
  /** Runs every test against the cache at `url`. It works once in a process. */
  run(url: string): Promise<Results>;
}

/** The package depends on a whole copy of npm, so it is installed only for as long as `use` runs. */
export async function withSuite<T>(use: (suite: Suite) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'tierkeep-http-rules-'));
  try {
    const flags = ['--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund'];
    await promisify(execFile)('npm', ['install', ...flags, '--prefer-offline', SUITE]);
    return await use(await loadSuite(join(folder, 'node_modules', 'http-cache-tests')));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

async function loadSuite(root: string): Promise<Suite> {
  const load = (file: string) => import(pathToFileURL(join(root, file)).href);
  const require = createRequire(join(root, 'package.json'));
  const groups: Group[] = (await load('tests/index.mjs')).default;
  const runner = await load('client/runner.mjs');
  // The suite's own server listens on every interface, so only its handlers are used.
  const handlers = new Map<unknown, (path: string[], ...rest: unknown[]) => void>();
  for (const name of ['config', 'test', 'state']) {
    handlers.set(name, (await load(`server/handle-${name}.mjs`)).default);
  }
  return {
    groups,
    squid: require('./results/squid.json'),
    origin(req, res) {
      const [, name, ...path] = (req.url?.split('?')[0] ?? '').split('/');
      const handle = handlers.get(name);
      // The origin keeps the headers for a later check. The cache restores the client's own by then.
      const seen = { url: req.url, method: req.method, headers: { ...req.headers } };
      if (handle === undefined) res.writeHead(404).end();
      else handle(path, name === 'test' ? seen : req, res);
    },
    async run(url) {
      // Few at a time: the tests count seconds, so a long queue would make responses expire.
      await runner.runTests(groups, require('node-fetch'), false, url, 50);
      return runner.getResults();
    },
  };
}

/** As the suite scores it: a test counts only if those that it depends on have passed too. */
export function passes(id: string, groups: readonly Group[], results: Results): boolean {
  const test = groups.flatMap((group) => group.tests).find((each) => each.id === id);
  const needs = test?.depends_on ?? [];
  return results[id] === true && needs.every((other) => passes(other, groups, results));
}
