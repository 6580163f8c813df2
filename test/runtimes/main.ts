// Runs the checks of ./project in each runtime. scripts/test-runtimes has installed that project in
// the folder that is the argument.
import { spawnSync } from 'node:child_process';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { startRedis } from '../support/servers/redis.js';

const project = process.argv[2] as string;
const jest = ['jest', '--verbose', '--runInBand', '--testRegex', 'jest.spec.cjs', '--env'];
const RUNTIMES = {
  'Jest (node)': [...jest, 'node'],
  'Jest (jsdom)': [...jest, 'jsdom'],
  Bun: ['bun', '--no-install', 'script.mjs'],
  Deno: ['deno', 'run', '--no-remote', '-R', '-E', '-S', '--allow-net=127.0.0.1', 'script.mjs'],
  workerd: ['workerd', 'test', 'workerd.capnp'],
};

// As Wrangler does: one module, in which `require` reaches Node's built-in modules.
await build({
  absWorkingDir: project,
  entryPoints: ['worker.mjs'],
  outfile: 'worker.bundle.mjs',
  bundle: true,
  format: 'esm',
  platform: 'node',
  conditions: ['workerd', 'worker', 'browser'],
  banner: {
    js: "import { createRequire } from 'node:module'; const require = createRequire('/');",
  },
});

const redis = await startRedis();
const env = { ...process.env, REDIS_URL: redis.url, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
let passed = 0;
let failed = 0;
for (const [name, [program, ...args]] of Object.entries(RUNTIMES)) {
  const { stdout, stderr, status, error } = spawnSync(
    join(project, 'node_modules/.bin', program as string),
    args,
    { cwd: project, env: { ...env, NO_COLOR: '1' }, encoding: 'utf8', timeout: 90_000 },
  );
  const output = `${stdout}${stderr}${error ?? ''}`;
  const good = output.match(/^\s*(ok -|✓) /gm)?.length ?? 0;
  // A runtime that cannot load the package, or does not exit, fails without a failed check.
  const bad = output.match(/^\s*(not ok -|✕) /gm)?.length ?? Number(status !== 0 || good === 0);
  console.log(`${name}: ${good} passed, ${bad} failed`);
  if (bad > 0) console.log(output);
  passed += good;
  failed += bad;
}
await redis.stop();
const counts = process.env.TIERKEEP_COUNTS;
if (counts) appendFileSync(counts, `${passed} ${failed}\n`);
process.exitCode = failed > 0 ? 1 : 0;
