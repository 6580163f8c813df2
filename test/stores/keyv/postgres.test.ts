import { KeyvPostgres } from '@keyv/postgres';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { LIMIT_PREFIX } from '../../../src/tier/keys.js';
import { prefixPattern } from '../../../src/tier/pattern.js';
import { Keyv } from '../../support/keyv.js';
import { startPostgres } from '../../support/servers.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';

describeWith('postgres', 'a tier on @keyv/postgres', () => {
  let server;
  beforeAll(async () => {
    server = await startPostgres();
  }, 60_000);
  afterAll(() => server.stop());

  async function open(namespace) {
    const opened = openTier(new Keyv({ store: new KeyvPostgres({ uri: server.url }), namespace }));
    await opened.tier.ping();
    return opened;
  }

  it.each(['a_', 'a%', 'a\\'])('clears the namespace %s alone', async (name) => {
    const [mine, other] = [await open(name), await open('ab')];
    await Promise.all([mine.fill(['k', `${LIMIT_PREFIX}l`]), other.fill(['k'])]);
    await mine.clear();
    expect(await mine.values('k', `${LIMIT_PREFIX}l`)).toEqual([undefined, `${LIMIT_PREFIX}l`]);
    expect(await other.values('k')).toEqual(['k']);
  });

  it('takes a repeated key and one with a NUL in a batch', async () => {
    const { tier, set, values } = await open('odd');
    const outcomes = await tier.apply([set('a', 1), set('a\0', 2), set('a', 3)]);
    expect(outcomes).toEqual([true, true, true]);
    expect(await values('a', 'a\0')).toEqual([3, 2]);
    expect(await collect(tier.keys(prefixPattern('')))).toEqual(['a', 'a\0']);
  });

  it('refuses to set a key that is too long, and reads and deletes it as absent', async () => {
    const { tier, set, del, fill, values } = await open('long');
    const [fits, tooLong] = ['😀'.repeat(249), `k${' '.repeat(255)}`];
    expect(await fill([fits])).toEqual([true]);
    expect(() => set(tooLong, 1)).toThrow(
      expect.objectContaining({ code: 'INVALID_KEY', message: expect.stringContaining('keySize') }),
    );
    expect(await tier.apply([del(tooLong)])).toEqual([true]);
    expect(await values(tooLong, fits)).toEqual([undefined, fits]);
  });

  it('lists and deletes over several pages, and lists no expired row', async () => {
    const { tier, fill, set } = await open('many');
    const keys = Array.from({ length: 2100 }, (_, at) => `k${at}`).sort();
    await fill(keys);
    await tier.apply([set('expired', 1, 1)]);
    expect(await collect(tier.deleteMatching(prefixPattern('k')))).toEqual(keys);
    expect(await collect(tier.keys(prefixPattern('')))).toEqual([]);
  });

  it('leaves the shared pool open until its last tier closes', async () => {
    const [first, second] = [await open('first'), await open('second')];
    await first.tier.close();
    expect(await second.fill(['k'])).toEqual([true]);
  });
});
