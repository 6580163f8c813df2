// Builds a released commit from git history, so that tests can run it beside today's code.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, version as esbuildVersion } from 'esbuild';

const COMMITS = {
  a00d7d6: 'a00d7d681457ba39467f0bce741e6cd717e794bc',
  aa4a365: 'aa4a36560e02ef9e9332711087c10b1fbfcf648d',
};

/** A release goes by the short hash of its commit. */
export type Release = keyof typeof COMMITS;

/** Oldest first. */
export const RELEASES = Object.keys(COMMITS) as readonly Release[];

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const ENTRY_POINTS = {
  index: 'src/index.ts',
  redis: 'src/stores/redis/index.ts',
  sqlite: 'src/stores/sqlite/index.ts',
  memcached: 'src/stores/memcached/index.ts',
  nats: 'src/integrations/nats/index.ts',
  express: 'src/integrations/express/index.ts',
  nestjs: 'src/integrations/nestjs/index.ts',
};

/** The exports of one version's root and stores, in one object. The types are today's. */
export type Version = typeof import('../../src/index.js') &
  typeof import('../../src/stores/redis/index.js') &
  typeof import('../../src/stores/sqlite/index.js') &
  typeof import('../../src/stores/memcached/index.js');

/** Writes a release's source into `folder`. */
export function extractReleased(
  release: Release,
  folder: string,
  repository = ROOT,
  paths = ['src', 'package.json', 'tsconfig.json'],
): void {
  const git = (...args: string[]) =>
    execFileSync('git', args, { cwd: repository, stdio: 'pipe', maxBuffer: 2 ** 27 });
  try {
    git('cat-file', '-e', `${COMMITS[release]}^{commit}`);
  } catch (cause) {
    throw new Error(
      `The released commit ${release} is not in the git history here. ` +
        'Building it needs a full clone: in a shallow one, run `git fetch --unshallow`.',
      { cause },
    );
  }
  const input = git('archive', COMMITS[release], ...paths);
  execFileSync('tar', ['-xf', '-', '-C', folder], { input });
}

/** Gives the folder that holds `index.mjs`, `redis.mjs` and the other entry points. */
export async function buildReleased(release: Release): Promise<string> {
  const hash = createHash('sha256')
    .update(esbuildVersion)
    .update(readFileSync(fileURLToPath(import.meta.url)));
  // Inside node_modules, so that the build finds its dependencies by name.
  const cache = join(ROOT, 'node_modules', '.cache', 'tierkeep-released');
  const folder = join(cache, `${release}-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(folder)) return folder;

  mkdirSync(cache, { recursive: true });
  const source = mkdtempSync(join(cache, 'source-'));
  try {
    extractReleased(release, source);
    // As in the real build, there is no `keepNames`, which would slow a release in the benchmarks.
    await build({
      absWorkingDir: source,
      entryPoints: ENTRY_POINTS,
      // esbuild looks for no tsconfig.json inside node_modules.
      tsconfig: 'tsconfig.json',
      outdir: 'dist',
      outExtension: { '.js': '.mjs' },
      bundle: true,
      splitting: true,
      packages: 'external',
      platform: 'node',
      target: 'node20.19',
      format: 'esm',
    });
    // The folder appears whole, so test files that build at the same time never see half of it.
    renameSync(join(source, 'dist'), folder);
  } catch (error) {
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(source, { recursive: true, force: true });
  }
  return folder;
}

/** One entry point of a release, such as `'express'` for `tierkeep/express`. */
export async function importReleased<Exports>(
  release: Release,
  entry: keyof typeof ENTRY_POINTS,
): Promise<Exports> {
  return import(pathToFileURL(join(await buildReleased(release), `${entry}.mjs`)).href);
}

/** A release's `createCache`, `redisStore` and the rest. Give its caches its own stores only. */
export async function loadReleased(release: Release): Promise<Version> {
  const version = {};
  for (const entry of ['index', 'redis', 'sqlite', 'memcached'] as const) {
    Object.assign(version, await importReleased(release, entry));
  }
  return version as Version;
}
