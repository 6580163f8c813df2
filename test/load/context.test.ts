import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, slowLoader } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();

/** A loader that makes its decisions, and then gives `v`. */
const deciding = (decide) => async (context) => {
  await decide(context);
  return 'v';
};

describe('setTtl', () => {
  it.each([
    ['a longer ttl', { ttl: '1h' }],
    ['a shorter ttl', { ttl: 100 }],
    ['a ttl function', { ttl: () => 100 }],
    ['longer tierTtls', { tierTtls: ['1h', '2h'] }],
  ])('wins over %s, in every tier', async (_name, options) => {
    const [cache, other] = fleet.joinMany(2);
    await cache.wrap(
      'k',
      deciding(({ setTtl }) => setTtl('5s')),
      options,
    );
    await advance(4999, 4999);
    expect([cache.getSync('k'), await other.get('k')]).toEqual(['v', 'v']);
    await advance(1);
    expect([await cache.get('k'), await other.get('k')]).toEqual([undefined, undefined]);
  });

  it('keeps the tags valid for as long as the entry', async () => {
    const [cache, other] = fleet.joinMany(2);
    await cache.wrap(
      'k',
      deciding(({ setTtl }) => setTtl('1d')),
      { ttl: 100, tags: ['t'] },
    );
    vi.setSystemTime(Date.now() + 86_000_000);
    expect(await other.get('k')).toBe('v');
  });

  it('counts only its last call, and only for that load', async () => {
    const cache = fleet.join();
    await cache.wrap(
      'k',
      deciding(({ setTtl }) => setTtl(0) ?? setTtl(700)),
      {},
    );
    await cache.wrap('next', () => 'v', {});
    const entries = [await cache.getEntry('k'), await cache.getEntry('next')];
    expect(entries.map(({ timeLeft }) => timeLeft)).toEqual([700, 3_600_000]);
  });

  it.each([-1, Number.NaN, 'soon', undefined, {}])('refuses %o', async (ttl) => {
    const call = fleet.join().wrap(
      'k',
      deciding(({ setTtl }) => setTtl(ttl)),
      {},
    );
    await expect(call).rejects.toThrow(/setTtl/);
  });
});

describe('addTags', () => {
  it.each(['given', 'added'])('lets the tag %s drop the entry everywhere', async (tag) => {
    const [cache, other] = fleet.joinMany(2);
    const load = deciding(({ addTags }) => addTags(['added', 'given', 'added']));
    await cache.wrap('k', load, { tags: ['given'] });
    expect((await other.getEntry('k')).tags).toEqual(['given', 'added']);
    await other.invalidateTags([tag]);
    await settle();
    expect([await cache.get('k'), await other.get('k')]).toEqual([undefined, undefined]);
  });

  it.each(['this process', 'another', 'one that is not heard'])(
    'guards the load against an invalidation by %s',
    async (who) => {
      const [cache, other] = fleet.joinMany(2);
      if (who === 'one that is not heard') cache.client.cutSubscription();
      const load = deciding(async ({ addTags }) => {
        await addTags(['author']);
        await (who === 'this process' ? cache : other).invalidateTags(['author']);
      });
      expect(await cache.wrap('k', load, {})).toBe('v');
      expect([await cache.get('k'), await other.get('k')]).toEqual([undefined, undefined]);
    },
  );

  it('keeps a later caller from sharing a load whose added tag was invalidated', async () => {
    const cache = fleet.join();
    const slow = slowLoader();
    const first = cache.wrap('k', ({ addTags }) => addTags(['t']).then(slow.load), {});
    await slow.started;
    await cache.invalidateTags(['t']);
    expect(await cache.wrap('k', () => 'new')).toBe('new');
    slow.resolve('old');
    expect([await first, await cache.get('k')]).toEqual(['old', 'new']);
  });

  it('takes no account of an invalidation before it', async () => {
    const cache = fleet.join();
    const load = deciding(({ addTags }) => cache.invalidateTags(['t']).then(() => addTags(['t'])));
    await cache.wrap('k', load, {});
    expect(await fleet.join().get('k')).toBe('v');
  });

  it('works when it is not awaited, and does nothing after the load', async () => {
    const cache = fleet.join();
    let later;
    const load = ({ addTags }) => {
      later = addTags;
      void addTags(['a']);
      void addTags(['b']);
      return 'v';
    };
    await cache.wrap('k', load, {});
    await later(['c']);
    expect((await fleet.join().getEntry('k')).tags).toEqual(['a', 'b']);
  });

  it.each([['t'], [['']], [[7]], [Array.from({ length: 1001 }, (_, at) => `t${at}`)]])(
    'refuses bad tags (%#)',
    async (tags) => {
      const call = fleet.join().wrap(
        'k',
        deciding(({ addTags }) => addTags(tags)),
        {},
      );
      await expect(call).rejects.toMatchObject({ name: 'ArgumentError' });
    },
  );
});

it('lets a loader in another process revalidate by the metadata of the last load', async () => {
  const [cache, other] = fleet.joinMany(2, { ttl: 1000, staleIfError: '1h' });
  const seen = [];
  const load = ({ previous, previousMetadata, setMetadata }) => {
    seen.push(previousMetadata);
    setMetadata({ etag: 'a', checks: seen.length });
    return previousMetadata?.etag === 'a' ? previous : 'body';
  };
  await cache.wrap('k', load, { metadata: 'replaced' });
  await advance(1000, 1000);
  expect(await other.wrap('k', load, {})).toBe('body');
  expect(seen).toEqual([undefined, { etag: 'a', checks: 1 }]);
  expect((await cache.getEntry('k')).metadata).toEqual({ etag: 'a', checks: 2 });
});

describe('skip', () => {
  it('answers every caller who shares the load, and stores nothing', async () => {
    const cache = fleet.join();
    const load = vi.fn(deciding(({ skip }) => skip()));
    const values = await Promise.all([cache.wrap('k', load, {}), cache.wrap('k', load, {})]);
    expect([values, load.mock.calls.length]).toEqual([['v', 'v'], 1]);
    expect(await cache.get('k')).toBeUndefined();
  });

  it('leaves the entry that a refresh was to renew', async () => {
    const cache = fleet.join();
    await cache.set('k', 'old', 1000);
    await cache.wrap('k', ({ skip }) => skip(), { refreshThreshold: 2000 });
    await settle();
    expect([await cache.get('k'), fleet.stored('k')]).toEqual(['old', 'old']);
  });
});
