import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, useFakeClock, watch } from '../support/caches.js';
import { FakeServer } from '../support/fake-shared.js';
import { gatedStore } from '../support/gated-store.js';

const createCache = useFakeClock();

function automaticServer() {
  return Object.assign(new FakeServer(), { automatic: true });
}

describe('a store behind the shared one', () => {
  async function pair(options = {}) {
    const [shared, behind] = [automaticServer(), automaticServer()];
    const [writer, reader] = [0, 1].map(() => {
      const clients = { shared: shared.connect(), behind: behind.connect(true) };
      const stores = [memoryStore(), clients.shared.store, clients.behind.store];
      return { ...clients, cache: createCache({ stores, ...options }) };
    });
    await writer.cache.set('k', 'old');
    return { writer, reader: reader.cache };
  }

  it('does not bring back the value that both missed a set of', async () => {
    const { writer, reader } = await pair();
    writer.shared.connected = writer.behind.connected = false;
    await writer.cache.set('k', 'new');
    writer.shared.restore();
    await advance(500);
    expect(await reader.get('k')).toBe('old');
    writer.behind.restore();
    await advance(500);
    expect(await reader.get('k')).toBeUndefined();
  });

  it.each([
    ['del', (cache) => cache.del('k')],
    ['deleteByPrefix', (cache) => cache.deleteByPrefix('k')],
  ])('leaves no copy in the process whose %s it missed', async (_name, remove) => {
    const { writer, reader } = await pair();
    writer.behind.connected = false;
    await remove(writer.cache);
    await reader.get('k');
    await settle();
    await writer.cache.get('k');
    writer.behind.restore();
    await advance(500);
    expect(await writer.cache.get('k')).toBeUndefined();
  });

  it('leaves the shared tier its value when it alone missed the set', async () => {
    const { writer, reader } = await pair();
    writer.behind.connected = false;
    await writer.cache.set('k', 'new');
    writer.behind.restore();
    await advance(500);
    expect(await reader.get('k')).toBe('new');
  });

  it.each(['shared', 'behind'])(
    'has its repair repeated after maxRepairs earlier misses of the %s store',
    async (tier) => {
      const { writer, reader } = await pair({ maxRepairs: 2 });
      for (const key of ['a', 'b']) {
        writer[tier].connected = false;
        await writer.cache.del(key);
        writer[tier].restore();
        if (tier === 'behind') await writer.cache.del(key);
        await advance(500);
      }
      writer.behind.connected = false;
      await writer.cache.del('k');
      expect(await reader.get('k')).toBe('old');
      writer.behind.restore();
      await advance(500);
      expect(await reader.get('k')).toBeUndefined();
    },
  );
});

describe('a write that lands late', () => {
  async function abandonedSet() {
    const remote = gatedStore();
    const buses = automaticServer();
    const [writer, other] = [0, 1].map(() =>
      createCache({ stores: [memoryStore(), remote.keyv], bus: buses.connect().bus }),
    );
    const late = remote.hold('set');
    void writer.set('k', 'old');
    await advance(1000);
    await writer.set('k', 'new');
    return { remote, writer, other, late };
  }

  it("does not hide or undo another process's delete", async () => {
    const { remote, writer, other, late } = await abandonedSet();
    await other.del('k');
    await settle();
    expect(await writer.get('k')).toBeUndefined();
    late.open();
    await advance(500);
    expect(remote.peek('k')).toBeUndefined();
  });

  it('is dropped by a process that read it before it was put right', async () => {
    const { remote, other, late } = await abandonedSet();
    const resend = remote.hold('set');
    late.open();
    await resend.reached;
    expect(await other.get('k')).toBe('old');
    resend.open();
    await settle();
    expect(await other.get('k')).toBe('new');
  });
});

describe('disconnect', () => {
  async function missedDeletes(keys) {
    const server = automaticServer();
    const client = server.connect();
    const cache = createCache({ stores: [memoryStore(), client.store] });
    for (const key of keys) await cache.set(key, 1);
    client.connected = false;
    for (const key of keys) await cache.del(key);
    return { server, client, cache };
  }

  it.each([
    ['closed', ['a']],
    ['open', ['a', 'b', 'c']],
  ])('applies the queued repairs while the breaker is %s', async (_state, keys) => {
    const { server, client, cache } = await missedDeletes(keys);
    client.restore();
    await cache.disconnect();
    expect([...server.entries.keys()]).toEqual([]);
  });

  it('says how many repairs it gives up, and does not wait for the tier', async () => {
    const { cache } = await missedDeletes(['a', 'b', 'c']);
    const errors = [];
    cache.on('error', ({ error }) => errors.push(error.message));
    const closing = watch(cache.disconnect());
    await settle();
    expect(closing.done).toBe(true);
    expect(errors.at(-1)).toMatch(/closed with 3 missed writes/);
  });

  it('repeats a repair in the shared tier before it closes', async () => {
    const [shared, behind] = [new FakeServer(), automaticServer()];
    const client = behind.connect(true);
    const cache = createCache({ stores: [shared.connect().store, client.store] });
    const other = createCache({ stores: [shared.connect().store, behind.connect(true).store] });
    const run = (call) => shared.drain().then(() => call);
    await run(cache.set('k', 1));
    client.connected = false;
    await run(cache.del('k'));
    expect(await run(other.get('k'))).toBe(1);
    client.restore();
    await run(cache.disconnect());
    expect(shared.stored('k')).toBeUndefined();
  });
});

it('drops all of a local tier that cannot list its keys, at a pattern delete elsewhere', async () => {
  const server = automaticServer();
  const local = gatedStore();
  const writer = createCache({ stores: [server.connect().store] });
  const reader = createCache({ stores: [local.keyv, server.connect().store] });
  await reader.mset(['a:1', 'b:1'].map((key) => ({ key, value: 1 })));
  await writer.deleteByPrefix('a:');
  await settle();
  expect(await reader.mget(['a:1', 'b:1'])).toEqual([undefined, 1]);
});
