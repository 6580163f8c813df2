import { expect, it } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { createCodec } from '../../../src/stores/codec/index.js';
import { createEntry } from '../../../src/tier/entry.js';

function liveBytes() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

it.each(['page', 'страница'])(
  'keeps no more of a %s than the slice that it counts',
  async (word) => {
    const cache = createCache({ stores: [memoryStore({ maxBytes: 5e6 })] });
    const pageOf = (at) => `${at} ${word} `.repeat(20_000).toUpperCase();
    const before = liveBytes();
    for (let at = 0; at < 200; at++)
      await cache.set(pageOf(at).slice(0, 40), pageOf(at).slice(0, 60));
    expect(liveBytes() - before).toBeLessThan(5e6);
    expect(await cache.get(pageOf(7).slice(0, 40))).toBe(pageOf(7).slice(0, 60));
  },
);

it('counts the whole buffer that a view keeps', async () => {
  const cache = createCache({ stores: [memoryStore({ maxBytes: 5e6 })] });
  for (let at = 0; at < 100; at++) await cache.set(at, Buffer.alloc(200_000).subarray(0, 50));
  expect(cache.stats().tiers[0].entries).toBe(24);
});

it('decodes a small Buffer into memory of its own', () => {
  const codec = createCodec();
  const { value } = codec.decode(codec.encode(createEntry(Buffer.from('small'), Infinity)));
  expect([`${value}`, value.buffer.byteLength]).toEqual(['small', 5]);
});
