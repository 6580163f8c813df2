// Codes huge values on a small heap, and prints what became of each.
import { createCodec } from '../../../src/stores/codec/index.js';
import { createEntry } from '../../../src/tier/entry.js';

const codec = createCodec();
const list = (length, item) => new Array(length).fill(0).map((_, at) => item(at));
const noted = (length, data, type) =>
  `{"value":[${`${data},`.repeat(length - 1)}${data}],"tierkeep":{"v":1,"types":["",{${list(
    length / 1000,
    (chunk) => list(1000, (at) => `"${chunk * 1000 + at}":"${type}"`).join(),
  )}}]}}`;
const roundTrip = (value) => codec.decode(codec.encode(createEntry(value, Infinity)));

const cases = {
  undefineds: () => roundTrip(new Array(4_999_000).fill(undefined)),
  dates: () => roundTrip(new Array(4_999_000).fill(new Date(0))),
  rows: () => roundTrip(new Array(2_400_000).fill({ n: 1n })),
  text: () => roundTrip(new Array(4_999_000).fill('x'.repeat(50))),
  escapes: () => roundTrip(new Array(900_000).fill('\0'.repeat(40))),
  objects: () => roundTrip(new Array(3_000_000).fill({})),
  map: () => {
    const map = new Map();
    for (let at = 0; at < 1_600_000; at++) map.set(at, undefined);
    roundTrip(map);
  },
  'stored objects': () => codec.decode(`{"value":[${'{},'.repeat(4_999_000)}{}]}`),
  'stored maps': () => codec.decode(noted(1_500_000, '[]', 'Map')),
  'fewer undefineds': () => roundTrip(new Array(300_000).fill(undefined)),
  'plain rows': () => roundTrip(list(100_000, (id) => ({ id, text: 'x,{['.repeat(50) }))),
};

const outcomes = {};
for (const [name, run] of Object.entries(cases)) {
  try {
    run();
    outcomes[name] = 'kept';
  } catch (error) {
    outcomes[name] = error.code;
  }
}
console.log(JSON.stringify(outcomes));
