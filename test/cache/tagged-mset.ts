// Run by costs.test.ts under a small heap.
import { createCache, memoryStore } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';

const cache = createCache({ stores: [memoryStore(), new Keyv()] });
const items = Array.from({ length: 30_000 }, (_, at) => {
  return { key: `k${at}`, value: at, tags: [`row:${at}`, `owner:${at}`] };
});
let iterations = 0;
let timer = setImmediate(function count() {
  iterations++;
  timer = setImmediate(count);
});
await cache.mset(items);
clearImmediate(timer);
const found = (await cache.mhas(items.map(({ key }) => key))).filter(Boolean).length;
console.log(JSON.stringify({ found, iterations }));
