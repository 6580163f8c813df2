import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';

/** In characters. It also bounds the memory that a file without line ends can take. */
export const LONGEST_LINE = 4096;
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

/** A trace that cannot be used. The message names the file and the fix. */
export class TraceError extends Error {
  override name = 'TraceError';
}

/**
 * The keys of a trace, a few thousand at a time. A trace has one key a line, in UTF-8 or in UTF-16
 * with a byte-order mark, and may be gzipped. Blank lines and the space round a key are ignored.
 */
export async function* readTrace(file: string): AsyncGenerator<string[]> {
  yield* parseTrace(createReadStream(file), file);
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
export async function* parseTrace(bytes: Bytes, name: string): AsyncGenerator<string[]> {
  let number = 0;
  let found = false;
  const keyOf = (line: string): string => {
    number++;
    const problem = problemOf(line);
    if (problem === undefined) return line.trim();
    throw new TraceError(`Line ${number} of ${name} ${problem}.`);
  };
  try {
    for await (const lines of linesOf(decoded(unzipped(bytes)))) {
      const keys = lines.map(keyOf).filter((key) => key !== '');
      found ||= keys.length > 0;
      if (keys.length > 0) yield keys;
    }
  } catch (cause) {
    if (cause instanceof TraceError) throw cause;
    const { code = '', message } = cause as NodeJS.ErrnoException;
    const problem = FILE_PROBLEMS[code] ?? `cannot be read: ${message}`;
    throw new TraceError(`${name} ${problem}.`, { cause });
  }
  if (!found) throw new TraceError(`${name} has no keys. A trace has one key a line.`);
}

function problemOf(line: string): string | undefined {
  if (NOT_TEXT.test(line.slice(0, LONGEST_LINE))) {
    return `is not text: ${JSON.stringify(line.slice(0, 24))}. Save the trace as UTF-8, plain or gzipped`;
  }
  if (line.length <= LONGEST_LINE) return undefined;
  return `is longer than ${LONGEST_LINE} characters. A trace has one key a line`;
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
async function* linesOf(texts: AsyncIterable<string>): AsyncGenerator<string[]> {
  let rest = '';
  let afterReturn = false;
  for await (const text of texts) {
    if (text === '') continue;
    // The two halves of a CRLF may come in different chunks.
    const lines = (rest + (afterReturn && text[0] === '\n' ? text.slice(1) : text)).split(LINE_END);
    afterReturn = text.endsWith('\r');
    rest = lines.pop() ?? '';
    yield lines;
    if (rest.length > LONGEST_LINE) break;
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
