import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { columnOf } from './columns.js';
import { fieldOf } from './fields.js';
import { type KeyChoice, LONGEST_KEY, TraceError } from './key-choice.js';

export { TraceError };

/** For a line that holds more than its key. It bounds the memory that a file without line ends can take. */
const LONGEST_RECORD = 1024 * 1024;
const MOST_LOADED = 10_000_000;

const LINE_END = /\r\n?|\n/;
/** A control character other than a tab, or what the decoder puts in place of bad bytes. */
const NOT_TEXT = /[^\P{Cc}\t]|\uFFFD/u;
const FILE_PROBLEMS: Record<string, string> = {
  ENOENT: 'does not exist. Check the path',
  EISDIR: 'is a folder. Name a file in it',
  EACCES: 'may not be read. Check its permissions',
  Z_BUF_ERROR: 'is a gzip file that ends too early. Copy or compress it again',
  Z_DATA_ERROR: 'is a damaged gzip file. Copy or compress it again',
};

type Bytes = AsyncIterable<Uint8Array>;

/**
 * The keys of a trace, a few thousand at a time. A trace has one request a line, in UTF-8 or in UTF-16
 * with a byte-order mark, and may be gzipped. Blank lines and the space round a key are ignored.
 */
export async function* readTrace(file: string, choice?: KeyChoice): AsyncGenerator<string[]> {
  yield* parseTrace(createReadStream(file), file, choice);
}

/** All keys of a trace, for a benchmark that must not read while it measures. */
export async function loadTrace(file: string, limit = MOST_LOADED): Promise<string[]> {
  const all: string[] = [];
  for await (const keys of readTrace(file)) {
    if (all.length + keys.length > limit) {
      throw new TraceError(`${file} has more than ${limit} keys. Use a shorter part of it.`);
    }
    for (const key of keys) all.push(key);
  }
  return all;
}

/** `readTrace` for any stream. `name` is how errors refer to it. */
export async function* parseTrace(
  bytes: Bytes,
  name: string,
  choice: KeyChoice = {},
): AsyncGenerator<string[]> {
  let found = false;
  let skipped = 0;
  for await (const cells of cellsOf(bytes, name, choice)) {
    const keys = cells.filter((key) => key !== '');
    skipped += cells.length - keys.length;
    found ||= keys.length > 0;
    if (keys.length > 0) yield keys;
  }
  if (found) {
    if (skipped > 0) choice.onNote?.(`Lines that have no key, and were left out: ${skipped}.`);
    return;
  }
  const chosen = choice.field ?? choice.column;
  const problem =
    chosen === undefined || skipped === 0
      ? 'has no keys. A trace has one request a line'
      : `has no keys in ${JSON.stringify(chosen)}. Choose another --${choice.field ? 'field' : 'column'}`;
  throw new TraceError(`${name} ${problem}.`);
}

/** The key of each line that is not blank, or '' if it has none. */
async function* cellsOf(bytes: Bytes, name: string, choice: KeyChoice): AsyncGenerator<string[]> {
  const { column, field } = choice;
  const lines = textLines(bytes, name, (field ?? column) ? LONGEST_RECORD : LONGEST_KEY);
  if (field !== undefined) return yield* fieldOf(lines, name, field);
  if (column !== undefined) return yield* columnOf(lines, name, { ...choice, column });
  for await (const some of lines) yield some.map((line) => line.trim()).filter(Boolean);
}

async function* textLines(bytes: Bytes, name: string, longest: number): AsyncGenerator<string[]> {
  let number = 0;
  try {
    for await (const lines of linesOf(decoded(unzipped(bytes)), longest)) {
      for (const line of lines) {
        number++;
        const problem = problemOf(line, longest);
        if (problem !== undefined) throw new TraceError(`Line ${number} of ${name} ${problem}.`);
      }
      yield lines;
    }
  } catch (cause) {
    if (cause instanceof TraceError) throw cause;
    const { code = '', message } = cause as NodeJS.ErrnoException;
    const problem = FILE_PROBLEMS[code] ?? `cannot be read: ${message}`;
    throw new TraceError(`${name} ${problem}.`, { cause });
  }
}

function problemOf(line: string, longest: number): string | undefined {
  if (line.includes('\u001b[')) return 'has colour codes. Save the log without colours';
  if (NOT_TEXT.test(line.slice(0, longest))) {
    return `is not text: ${JSON.stringify(line.slice(0, 24))}. Save the trace as UTF-8, plain or gzipped`;
  }
  if (line.length <= longest) return undefined;
  const fix = longest === LONGEST_KEY ? '. Choose the key in it with --column or --field' : '';
  return `is longer than ${longest} characters. A trace has one request a line${fix}`;
}

async function* unzipped(source: Bytes): Bytes {
  const { mark, bytes } = await peek(source);
  // A failure of either stream reaches the reader of the last one.
  yield* mark === 0x1f8b ? pipeline(bytes, createGunzip(), () => {}) : bytes;
}

async function* decoded(source: Bytes): AsyncGenerator<string> {
  const { mark, bytes } = await peek(source);
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  const decoder = new TextDecoder(encoding);
  for await (const chunk of bytes) yield decoder.decode(chunk, { stream: true });
  yield decoder.decode();
}

/** Stops at a line that is too long, and gives what it has of it. */
async function* linesOf(texts: AsyncIterable<string>, longest: number): AsyncGenerator<string[]> {
  let rest = '';
  let afterReturn = false;
  for await (const text of texts) {
    if (text === '') continue;
    // The two halves of a CRLF may come in different chunks.
    const lines = (rest + (afterReturn && text[0] === '\n' ? text.slice(1) : text)).split(LINE_END);
    afterReturn = text.endsWith('\r');
    rest = lines.pop() ?? '';
    yield lines;
    if (rest.length > longest) break;
  }
  yield [rest];
}

/** The first two bytes as a number, and the whole stream again. A pipe can be read only once. */
async function peek(source: Bytes): Promise<{ mark: number | undefined; bytes: Bytes }> {
  const iterator = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 2) {
    const next = await iterator.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* again(): Bytes {
    try {
      yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { mark: head.length < 2 ? undefined : head.readUInt16BE(), bytes: again() };
}
