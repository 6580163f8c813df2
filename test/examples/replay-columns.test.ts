import { expect, it } from 'vitest';
import { parseTrace } from '../../examples/replay/trace.js';

async function read(text: string, choice: object, size = 65_536) {
  async function* chunks() {
    const bytes = Buffer.from(text);
    for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  const [keys, notes] = [[], []];
  const onNote = (note) => notes.push(note);
  for await (const some of parseTrace(chunks(), 'trace', { ...choice, onNote })) keys.push(...some);
  return { keys, notes };
}

const logLine = (path) =>
  `10.0.0.1 - - [10/Oct/2026:13:55:36 +0000] "GET ${path} HTTP/1.1" 200 23 "-" "Mozilla/5.0 (X11; Linux) (KHTML, like Gecko)"\n`;

it.each([
  ['a CSV, by name', 'time,key\n1,a\n2,b\n', { column: 'key' }, ['a', 'b']],
  ['a CSV, by number', 'time,key\n1,a\n2,b\n', { column: '2' }, ['a', 'b']],
  ['a header of two rows', 'when,what\ntime,key\n1,a\n', { column: '2' }, ['a']],
  ['a CSV with no header', '1,a\r\n2,b', { column: '2' }, ['a', 'b']],
  ['quoted cells', 'n,key\n1,"a,""b"""\n2, "c\nd"\n', { column: 'key' }, ['a,"b"', 'c\nd']],
  ['decimal commas', 'time;key\n1,5;a\n2,5;b\n', { column: 'key' }, ['a', 'b']],
  ['a TSV with an empty cell', '1\t\ta, b\n2\t\tc, d\n', { column: '3' }, ['a, b', 'c, d']],
  ["Excel's sep line", 'sep=;\nt,u;key\n1,5;a\n', { column: 'key' }, ['a']],
  ['a title and empty rows', 'Log,\n,\nTime, User ID\n1,a\n,\n', { column: 'user_id' }, ['a']],
  ['a given delimiter', '1:a\n2:b', { column: '2', delimiter: ':' }, ['a', 'b']],
  ['an access log', logLine('/a?b=1,2') + logLine('/c'), { column: '7' }, ['/a?b=1,2', '/c']],
  ['JSON lines', '{"a":{"b":"x"}}\n\n{"a.b":5}\n', { field: 'a.b' }, ['x', '5']],
  ['a long id', '{"n":"1","id":9007199254740993}', { field: 'id' }, ['9007199254740993']],
  ['a long JSON line', `{"k":"a","body":"${'x'.repeat(5000)}"}`, { field: 'k' }, ['a']],
])('reads the keys of %s', async (_name, text, choice, keys) => {
  expect((await read(text, choice)).keys).toEqual(keys);
  expect((await read(text, choice, 3)).keys).toEqual(keys);
});

it('reads every row of a long table', async () => {
  const keys = Array.from({ length: 5000 }, (_, at) => `k${at}`);
  const text = keys.map((key, at) => `${at},"${key}"`).join('\n');
  expect((await read(text, { column: '2' }, 1000)).keys).toEqual(keys);
});

it('says which lines it did not take for requests', async () => {
  expect(await read('time,key\n1,a\n2,\n3\n', { column: '2' })).toEqual({
    keys: ['a'],
    notes: ['Line 1 is taken for a header.', 'Lines that have no key, and were left out: 2.'],
  });
});

it.each([
  ['time,key\n1,a', { column: 'id' }, 'no column "id". Line 1 has "time", "key"'],
  ['1,a\n2,b', { column: '3' }, 'has 2 columns parted by ",", and no column 3'],
  ['key,key\n1,a', { column: 'key' }, 'two columns "key"'],
  ['1,5;a\n2,5;b', { column: '2' }, "--delimiter ';'"],
  ['1,a\n2,"b\n3,c', { column: '2' }, 'a quote that is not closed'],
  [`${'1,a\n'.repeat(99)}2,\u0001`, { column: '2' }, 'Line 100 of trace is not text'],
  ['{"a":1}\n{"a":', { field: 'a' }, 'Line 2 of trace is not a JSON object'],
  ['{"a":1}', { field: 'constructor' }, 'no keys in "constructor". Choose another --field'],
  ['1,\u001b[32ma', { column: '2' }, 'Line 1 of trace has colour codes'],
  ['', { column: '1' }, 'has no keys'],
])('refuses what it cannot read, with the fix (%#)', async (text, choice, message) => {
  await expect(read(text, choice, 16)).rejects.toThrow(message);
});
