import { runScript } from '../support/async.js';

export const TIMEOUT = 180_000;

const MAIN = new URL('../../bench/main.ts', import.meta.url);
const BUILD = new URL('../../scripts/build.js', import.meta.url);

type Row = Record<string, string>;

/** Every row of every Markdown table, by the names of its columns. */
function rowsOf(markdown: string): Row[] {
  const tables = markdown.split('\n\n').filter((block) => block.startsWith('|'));
  return tables.flatMap((table) => {
    const [head = [], , ...body] = table.split('\n').map((line) => line.slice(2, -2).split(' | '));
    return body.map((cells) =>
      Object.fromEntries(head.map((name, column) => [name.trim(), cells[column]?.trim() ?? ''])),
    );
  });
}

let built: Promise<unknown> | undefined;

/** Runs the command as a user would. `flags` are split at spaces, and `paths` are not. */
export async function bench(flags: string, ...paths: string[]) {
  built ??= runScript(BUILD, ['--quick'], { timeout: TIMEOUT });
  await built;
  const result = await runScript(MAIN, [...flags.split(' '), ...paths], { timeout: TIMEOUT });
  return { ...result, rows: rowsOf(result.stdout) };
}

/** A quick run that must pass its own checks. */
export async function quickBench(flags: string, ...paths: string[]) {
  const { code, stdout, stderr, rows } = await bench(`--quick ${flags}`, ...paths);
  if (code !== 0) throw new Error(`The benchmark ended with ${code}:\n${stdout}\n${stderr}`);
  return {
    stdout,
    /** The rows that have this column. */
    rowsWith: (column: string) => rows.filter((row) => column in row),
    /** What was measured, by target. */
    measured: Object.fromEntries(
      rows.flatMap((row) => (row.Target ? [[row.Target, row.Measured]] : [])),
    ),
  };
}

export const numberIn = (cell: string | undefined): number =>
  Number.parseFloat(cell?.replaceAll(',', '') ?? '');
