import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { LONGEST_KEY } from '../../examples/replay/key-choice.js';
import { loadTrace, parseTrace, TraceError } from '../../examples/replay/trace.js';
import { zipf } from '../../examples/replay/zipf.js';

async function* chunksOf(bytes: Uint8Array, size: number) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

async function keysOf(bytes: Uint8Array, size = 65_536) {
  const keys = [];
  for await (const chunk of parseTrace(chunksOf(bytes, size), 'trace')) keys.push(...chunk);
  return keys;
}

const KEYS = ['1', 'café', '/a b', '🔑', '1'];
const TEXT = KEYS.join('\n');
const utf16 = () => Buffer.from(`\uFEFF${TEXT}`, 'utf16le');

describe.each([
  ['no last line end', Buffer.from(TEXT)],
  ['CRLF', Buffer.from(`${KEYS.join('\r\n')}\r\n`)],
  ['CR', Buffer.from(KEYS.join('\r'))],
  ['blank lines and padding', Buffer.from(`\n ${KEYS.join('\t\n\n \n')} \n\n`)],
  ['a UTF-8 byte-order mark', Buffer.from(`\uFEFF${TEXT}`)],
  ['UTF-16LE', utf16()],
  ['UTF-16BE', utf16().swap16()],
])('a trace with %s', (_name, bytes) => {
  it.each([1, 3, 65_536])('is read in chunks of %i bytes, gzipped or not', async (size) => {
    expect(await keysOf(bytes, size)).toEqual(KEYS);
    expect(await keysOf(gzipSync(bytes), size)).toEqual(KEYS);
  });
});

it.each([
  ['an empty file', Buffer.alloc(0), 'trace has no keys'],
  ['only blank lines', Buffer.from(' \n\r\n'), 'trace has no keys'],
  ['a truncated gzip', gzipSync(TEXT).subarray(0, -5), 'ends too early'],
  ['a damaged gzip', gzipSync(TEXT).fill(0xff, 10, 14), 'damaged'],
  ['binary data', Buffer.from('1\r\n2\r\nPK\x03\x04'), 'Line 3 of trace is not text'],
  ['Latin-1', Buffer.from('1\ncafé\n', 'latin1'), 'Line 2 of trace is not text'],
  ['UTF-16 without its mark', utf16().subarray(2), 'Save the trace as UTF-8'],
])('refuses %s', async (_name, bytes, message) => {
  await expect(keysOf(bytes)).rejects.toThrow(message);
  await expect(keysOf(bytes, 1)).rejects.toThrow(message);
});

it('stops at an endless line, and closes its source', async () => {
  let closed = false;
  async function* endless() {
    try {
      for (;;) yield Buffer.alloc(1000, 'a');
    } finally {
      closed = true;
    }
  }
  await expect(parseTrace(endless(), 'trace').next()).rejects.toThrow(`than ${LONGEST_KEY}`);
  expect(closed).toBe(true);
});

it('gives keys or a TraceError for any bytes, however they are chunked', async () => {
  const mark = fc.constantFrom([], [0x1f, 0x8b, 8], [0xff, 0xfe], [0xfe, 0xff], [0xef, 0xbb, 0xbf]);
  const text = fc.array(fc.constantFrom(10, 13, 32, 48, 97, 0xc3, 0xa9));
  const body = fc.oneof(fc.uint8Array({ maxLength: 200 }), text);
  const outcome = (bytes, size?) =>
    keysOf(bytes, size).catch((error) => {
      expect(error).toBeInstanceOf(TraceError);
      return 'refused';
    });
  await fc.assert(
    fc.asyncProperty(mark, body, fc.boolean(), fc.nat(8), async (start, rest, zip, size) => {
      const plain = Buffer.from([...start, ...rest]);
      const bytes = zip ? gzipSync(plain) : plain;
      const keys = await outcome(bytes);
      expect(await outcome(bytes, size + 1)).toEqual(keys);
      if (keys !== 'refused') for (const key of keys) expect(key).toMatch(/^\S(.*\S)?$/s);
    }),
    { seed: 7, numRuns: 400 },
  );
});

it('loads a file by its content and not its name, up to a limit', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'trace-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'zipped.txt');
  writeFileSync(file, gzipSync(TEXT));
  expect(await loadTrace(file)).toEqual(KEYS);
  await expect(loadTrace(file, 4)).rejects.toThrow('more than 4 keys');
  await expect(loadTrace(folder)).rejects.toThrow('is a folder');
  await expect(loadTrace(join(folder, 'none'))).rejects.toThrow('does not exist');
});

describe('zipf', () => {
  const draw = (length, options) => Array.from({ length }, zipf(options));

  it('repeats for a seed', () => {
    expect(draw(50, { keys: 100, seed: 3 })).toEqual(draw(50, { keys: 100, seed: 3 }));
    expect(draw(50, { keys: 100, seed: 3 })).not.toEqual(draw(50, { keys: 100, seed: 4 }));
  });

  it('draws each rank in proportion to its inverse', () => {
    const ranks = draw(50_000, { keys: 4 });
    const shares = [0, 1, 2, 3].map((rank) => ranks.filter((r) => r === rank).length / 50_000);
    expect(shares).toEqual([0.48, 0.24, 0.16, 0.12].map((share) => expect.closeTo(share, 2)));
  });
});
