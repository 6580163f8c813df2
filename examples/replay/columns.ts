import { Readable } from 'node:stream';
import { CsvError, parse } from 'csv-parse';
import { type KeyChoice, LONGEST_KEY, TraceError } from './key-choice.js';

/** How many lines are looked at to find the delimiter and the header. */
const SAMPLE_LINES = 50;
const MOST_HEADER_ROWS = 2;
const DELIMITERS = ['\t', ';', '|', ','];
const KEYS_PER_CHUNK = 2000;

type Lines = AsyncIterable<string[]>;

/** The cells of one column of a CSV, a TSV, or a log whose columns are parted by spaces. */
export async function* columnOf(
  source: Lines,
  name: string,
  choice: KeyChoice & { column: string },
): AsyncGenerator<string[]> {
  const { sample, lines } = await withSample(source);
  const delimiter = choice.delimiter ?? delimiterOf(sample, name);
  const { index, start } = await locate(sample, delimiter, name, choice);
  let keys: string[] = [];
  for await (const { cells, line } of rowsOf(lines, delimiter, name, start)) {
    const key = cells[index] ?? '';
    if (key.length > LONGEST_KEY) {
      const problem = `has a key of more than ${LONGEST_KEY} characters`;
      throw new TraceError(`Line ${line} of ${name} ${problem}. Choose another --column.`);
    }
    if (cells.some((cell) => cell !== '')) keys.push(key);
    if (keys.length < KEYS_PER_CHUNK) continue;
    yield keys;
    keys = [];
  }
  yield keys;
}

/** The delimiter that most lines have outside their quotes, or else a space. */
function delimiterOf(sample: string[], name: string): string {
  // Excel's way of naming it.
  const declared = /^"?sep=(.)"?$/.exec(sample[0] ?? '')?.[1];
  if (declared !== undefined) return declared;
  const bare = sample.filter(isData).map((line) => line.replace(/"[^"]*"/g, ''));
  const scores = DELIMITERS.map((each) => bare.filter((line) => line.includes(each)).length);
  const best = Math.max(...scores);
  if (best <= bare.length / 2) return ' ';
  const [first = ' ', second] = DELIMITERS.filter((_, at) => scores[at] === best);
  if (second === undefined || first === '\t') return first;
  const both = `has both "${first}" and "${second}" in its lines`;
  throw new TraceError(
    `${name} ${both}. Say which parts the columns, as in --delimiter '${first}'.`,
  );
}

/** Which cell holds the key, and the line at which the requests start. */
async function locate(
  sample: string[],
  delimiter: string,
  name: string,
  { column, onNote }: KeyChoice & { column: string },
): Promise<{ index: number; start: number }> {
  const rows: { cells: string[]; line: number }[] = [];
  // The sample may end inside a quoted cell. A real fault is reported when the whole file is read.
  try {
    for await (const row of rowsOf(Readable.from([sample]), delimiter, name, 1)) rows.push(row);
  } catch {}
  const filled = ({ cells }: { cells: string[] }) => cells.filter((cell) => cell !== '').length;
  // A title above the table has one cell.
  const table = rows.filter((row) => filled(row) > (rows.some((r) => filled(r) > 1) ? 1 : 0));
  const [first] = table;
  if (first === undefined) return { index: 0, start: 1 };

  if (/^\d+$/.test(column)) {
    const width = Math.max(...table.map(({ cells }) => cells.length));
    if (Number(column) > width) {
      const parted = `columns parted by ${JSON.stringify(delimiter)}`;
      const fix = 'Choose a lower --column, or give the --delimiter';
      throw new TraceError(`${name} has ${width} ${parted}, and no column ${column}. ${fix}.`);
    }
    // A request has a time, a size or an id, and a header has none.
    const data = table.findIndex(({ cells }) => cells.some((cell) => /\d/.test(cell)));
    const headers = data <= MOST_HEADER_ROWS ? table.slice(0, Math.max(0, data)) : [];
    for (const { line } of headers) onNote?.(`Line ${line} is taken for a header.`);
    return { index: Number(column) - 1, start: (headers.at(-1)?.line ?? first.line - 1) + 1 };
  }

  const isNamed = (cell: string) => simplified(cell) === simplified(column);
  const header = table.find(({ cells }) => cells.some(isNamed));
  if (header === undefined) {
    const found = first.cells.slice(0, 12).map((cell) => JSON.stringify(cell.slice(0, 30)));
    const fix = `Line ${first.line} has ${found.join(', ')}. Give one of those, or a number from 1`;
    throw new TraceError(`${name} has no column ${JSON.stringify(column)}. ${fix}.`);
  }
  if (header.cells.filter(isNamed).length > 1) {
    throw new TraceError(`${name} has two columns ${JSON.stringify(column)}. Give its number.`);
  }
  return { index: header.cells.findIndex(isNamed), start: header.line + 1 };
}

/** The rows from line `start` on. Spaces part columns as in awk: quotes mean nothing there. */
async function* rowsOf(
  source: Lines,
  delimiter: string,
  name: string,
  start: number,
): AsyncGenerator<{ cells: string[]; line: number }> {
  if (delimiter === ' ') {
    let line = 0;
    for await (const lines of source) {
      for (const text of lines) {
        if (++line >= start && isData(text)) yield { cells: text.trim().split(/\s+/), line };
      }
    }
    return;
  }
  const text = Readable.from(source).map((lines) =>
    lines.map((line: string) => `${line}\n`).join(''),
  );
  const parser = parse({
    delimiter,
    record_delimiter: '\n',
    info: true,
    ltrim: delimiter !== '\t',
    relax_quotes: true,
    relax_column_count: true,
    max_record_size: 1024 * 1024,
  });
  try {
    for await (const { record, info } of text.compose(parser)) {
      const cells = record.map((cell: string) => cell.trim());
      if (info.lines >= start) yield { cells, line: info.lines };
    }
  } catch (cause) {
    if (!(cause instanceof CsvError)) throw cause;
    const problem = `has a quote that is not closed, at or before line ${cause.lines}`;
    throw new TraceError(`${name} ${problem}. Close or remove it.`, { cause });
  }
}

function isData(line: string): boolean {
  return line.trim() !== '' && !line.startsWith('#');
}

/** `User ID`, `user_id` and `userId` are one name. */
function simplified(name: string): string {
  return name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]/g, '');
}

/** The first lines, and all the lines again. A pipe can be read only once. */
async function withSample(source: Lines): Promise<{ sample: string[]; lines: Lines }> {
  const iterator = source[Symbol.asyncIterator]();
  let head: string[] = [];
  while (head.length < SAMPLE_LINES) {
    const next = await iterator.next();
    if (next.done) break;
    head = head.concat(next.value);
  }
  async function* again(): Lines {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { sample: head.slice(0, SAMPLE_LINES), lines: again() };
}
