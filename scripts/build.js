// Builds dist, unless it already matches the source.
//   --quick    leaves out the types, which take most of the time
//   --prepare  for npm's hook of that name: does nothing during `npm ci` in this checkout
// Plain JavaScript, because that hook also runs when the dev dependencies are left out.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

const STAMP = 'dist/.stamp';
const SETTINGS = ['package.json', 'tsconfig.json', 'tsup.config.ts', 'scripts/entry-points.ts'];
const GRACE_MS = 60_000;

const root = resolve(fileURLToPath(new URL('..', import.meta.url)));
const { values: flags } = parseArgs({
  options: { quick: { type: 'boolean' }, prepare: { type: 'boolean' } },
});

function hashInputs() {
  const sources = fs
    .readdirSync('src', { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => join('src', file));
  const hash = createHash('sha256');
  for (const file of [...SETTINGS, ...sources.sort()]) {
    hash.update(`${file}\0${fs.readFileSync(file)}\0`);
  }
  return hash.digest('hex');
}

/**
 * Moves a finished build into dist. A process that is loading dist meanwhile sees only whole files,
 * and finds every chunk: those are named by their content, and arrive before the entry points.
 * @param {string} folder
 */
function install(folder) {
  const files = fs.readdirSync(folder);
  const chunks = files.filter((file) => file.startsWith('chunk-'));
  const lastBuilt = fs.statSync(STAMP, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  fs.rmSync(STAMP, { force: true });
  for (const file of new Set([...chunks, ...files])) {
    fs.renameSync(join(folder, file), join('dist', file));
  }
  // A full build may be packed, so it leaves nothing old. A quick one spares the build before it.
  for (const file of fs.readdirSync('dist')) {
    if (files.includes(file) || file.startsWith('.')) continue;
    const path = join('dist', file);
    const written = fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
    if (!flags.quick || written < lastBuilt - GRACE_MS) fs.rmSync(path, { force: true });
  }
}

async function buildIfStale() {
  const inputs = hashInputs();
  const wanted = `${inputs} ${flags.quick ? 'quick' : 'full'}`;
  const present = fs.existsSync(STAMP) && fs.readFileSync(STAMP, 'utf8');
  if (present === wanted || present === `${inputs} full`) return;

  const { build } = await import('tsup');
  fs.mkdirSync('dist', { recursive: true });
  const folder = fs.mkdtempSync('dist/.build-');
  try {
    await build({ outDir: folder, dts: !flags.quick, silent: true });
    install(folder);
    fs.writeFileSync(STAMP, wanted);
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}

const isOwnInstall = process.env.npm_command === 'ci' && process.env.INIT_CWD === root;
if (!(flags.prepare && isOwnInstall)) {
  process.chdir(root);
  await buildIfStale();
}
