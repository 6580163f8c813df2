import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();

const expire = (options) => async (writer) => {
  await writer.set('k', 1, { ttl: 100, ...options });
  await advance(100);
};
const invalidate = async (writer) => {
  await writer.set('k', 1, { tags: ['t'] });
  await writer.invalidateTags(['t']);
};
const IN_ANY_STACK = [
  ['absent', () => {}],
  ['expired', expire({ staleIfError: '1h' })],
  ['invalidated', invalidate],
];

describe.each([
  ['get', (cache) => cache.get('k')],
  ['mget', (cache) => cache.mget(['k'])],
  ['wrap', (cache) => cache.wrap('k', () => 2)],
])('the miss of %s', (_name, read) => {
  async function missesOf(cache) {
    await settle();
    const reasons = [];
    cache.on('miss', ({ reason }) => reasons.push(reason));
    await read(cache);
    return reasons;
  }

  it.each([...IN_ANY_STACK, ['expired', expire({})]])(
    'is "%s" in memory (%#)',
    async (reason, prepare) => {
      const cache = fleet.createCache({ stores: [memoryStore()] });
      await prepare(cache);
      expect(await missesOf(cache)).toEqual([reason]);
    },
  );

  it.each([...IN_ANY_STACK, ['invalid', (writer) => writer.set('k', 'text')]])(
    'is "%s" in the shared tier',
    async (reason, prepare) => {
      await prepare(fleet.join());
      expect(await missesOf(fleet.join({ validate: Number.isInteger }))).toEqual([reason]);
    },
  );

  it('is "tier-down" before and after the breaker opens', async () => {
    const cache = fleet.join({ shouldCache: () => false });
    cache.client.connected = false;
    for (let call = 0; call < 4; call++) {
      expect((await missesOf(cache))[0]).toBe('tier-down');
    }
    expect(cache.health().tiers[1].state).toBe('down');
  });
});
