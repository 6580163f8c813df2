// Runs each released commit's own tests of the public entry points against today's build. Today's
// tests change with the code, and so cannot show that a program written for a release still works.
//   tsx scripts/test-released.ts [release...]
import { execFileSync, spawnSync } from 'node:child_process';
import {
  appendFileSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { transformSync } from 'esbuild';
import { extractReleased, RELEASES, type Release } from '../test/released/build.js';
import { EXCEPTIONS } from '../test/released/exceptions.js';

const ROOT = fileURLToPath(new URL('../', import.meta.url));
/** An entry point's source, which is `src/index.ts` or the index of a folder with its name. */
const ENTRY =
  /^src\/(?:.*\/(redis|sqlite|memcached|nats|rabbitmq|express|fastify|hono|nestjs|prometheus|opentelemetry)\/)?index\.ts$/;
const RELATIVE_PATH = /["'](\.{1,2}\/[^"']+|[\w.-]+\.ts)["']/g;

interface Results {
  testResults: {
    name: string;
    message: string;
    assertionResults: { fullName: string; status: string; failureMessages: string[] }[];
  }[];
}

function filesIn(folder: string, under: string): string[] {
  const names = readdirSync(join(folder, under), { recursive: true, encoding: 'utf8' });
  return names.filter((name) => name.endsWith('.ts')).map((name) => join(under, name));
}

/** The files that `file` imports or starts, and those that they do, down to the first in `src`. */
function reach(folder: string, file: string, found = new Set<string>()): Set<string> {
  const source = readFileSync(join(folder, file), 'utf8');
  // Compiled, so that an import of types alone does not count.
  const tsconfigRaw = { compilerOptions: { experimentalDecorators: !file.includes('.standard.') } };
  const { code } = transformSync(source, { loader: 'ts', tsconfigRaw });
  for (const [, path = ''] of code.matchAll(RELATIVE_PATH)) {
    const other = relative(folder, resolve(folder, dirname(file), path)).replace(/\.js$/, '.ts');
    if (found.has(other)) continue;
    found.add(other);
    if (/^test\/.*\.ts$/.test(other) && existsSync(join(folder, other)))
      reach(folder, other, found);
  }
  return found;
}

function isPublic(folder: string, test: string): boolean {
  const used = [...reach(folder, test)].filter((file) =>
    /^(src|bench|examples|scripts)\//.test(file),
  );
  return used.length > 0 && used.every((file) => ENTRY.test(file));
}

/** Returns what is wrong. */
function check(release: Release, folder: string): string[] {
  const paths = ['src', 'test', 'docs', 'package.json', 'tsconfig.json', 'vitest.config.ts'];
  extractReleased(release, folder, ROOT, paths);
  for (const name of ['node_modules', 'dist']) symlinkSync(join(ROOT, name), join(folder, name));
  const tests = filesIn(folder, 'test').filter(
    // Those in test/released compare commits, as today's do, and need the git history.
    (file) => /^(?!test\/released\/).*\.test\.ts$/.test(file) && isPublic(folder, file),
  );
  for (const file of filesIn(folder, 'src')) {
    const entry = ENTRY.exec(file);
    const built = relative(dirname(file), join('dist', `${entry?.[1] ?? 'index'}.js`));
    if (entry) writeFileSync(join(folder, file), `export * from '${built}';\n`);
    else rmSync(join(folder, file));
  }

  const output = join(folder, 'results.json');
  const flags = ['--reporter=json', `--outputFile=${output}`, '--silent'];
  const vitest = join(ROOT, 'node_modules', '.bin', 'vitest');
  const { status } = spawnSync(vitest, ['run', ...tests, ...flags], {
    cwd: folder,
    stdio: 'inherit',
  });
  const { testResults } = JSON.parse(readFileSync(output, 'utf8')) as Results;

  const unmet = new Set(EXCEPTIONS.filter(({ releases }) => releases.includes(release)));
  const allowed = [...unmet];
  const problems: string[] = [];
  let [passed, excused] = [0, 0];
  for (const { name, message, assertionResults } of testResults) {
    const file = relative(folder, name);
    if (message) problems.push(`${file}: ${message}`);
    for (const { fullName, status: outcome, failureMessages } of assertionResults) {
      const exception = allowed.find((each) => each.file === file && fullName.includes(each.test));
      if (outcome === 'passed') passed++;
      else if (exception === undefined)
        problems.push(`${file}: ${fullName}\n${failureMessages[0] ?? 'Its set-up failed.'}`);
      else {
        unmet.delete(exception);
        excused++;
      }
    }
  }
  for (const { file, test } of unmet)
    problems.push(`${file}: "${test}" is listed, and does not fail.`);
  if (status !== 0 && excused + problems.length === 0)
    problems.push(`vitest ended with ${status}.`);
  console.log(
    `${release}: ${passed} tests in ${tests.length} files pass, and ${excused} fail as listed.`,
  );
  const counts = process.env.TIERKEEP_COUNTS;
  if (counts) appendFileSync(counts, `${passed} ${problems.length}\n`);
  return problems;
}

execFileSync(process.execPath, [join(ROOT, 'scripts', 'build.js')], { cwd: ROOT });
const named = process.argv.slice(2);
for (const release of RELEASES.filter((each) => named.length === 0 || named.includes(each))) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'tierkeep-released-')));
  try {
    for (const problem of check(release, folder)) {
      console.error(`\nFAIL ${release} ${problem}`);
      process.exitCode = 1;
    }
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
