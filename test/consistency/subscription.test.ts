import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, useFakeClock } from '../support/caches.js';
import { FakeServer } from '../support/fake-shared.js';
import { gatedStore } from '../support/gated-store.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();

const WRITES = [
  ['set', (cache) => cache.set('k', 2), 2],
  ['mset', (cache) => cache.mset([{ key: 'k', value: 2 }]), 2],
  ['increment', (cache) => cache.increment('k'), 2],
  ['forceRefresh', (cache) => cache.wrap('k', () => 2, { forceRefresh: true }), 2],
  ['del', (cache) => cache.del('k'), undefined],
  ['take', (cache) => cache.take('k'), undefined],
  ['expire', (cache) => cache.expire('k'), undefined],
  ['clear', (cache) => cache.clear(), undefined],
  ['deleteByPrefix', (cache) => cache.deleteByPrefix('k'), undefined],
  ['invalidateTags', (cache) => cache.invalidateTags(['t']), undefined],
];

function memoryBus() {
  const listeners = new Set();
  const bus = {
    broken: false,
    sent: [],
    async publish(text) {
      if (bus.broken) throw new Error('bus down');
      bus.sent.push(text);
      for (const listener of listeners) listener.message(text);
    },
    subscribe(listener) {
      listeners.add(listener);
      listener.up();
      return () => void listeners.delete(listener);
    },
  };
  return bus;
}

describe("G7 on the shared tier's own bus", () => {
  async function pair(options = {}, local = () => memoryStore()) {
    const server = new FakeServer();
    server.automatic = true;
    const clients = [server.connect(), server.connect()];
    const [writer, reader] = clients.map(({ store }) =>
      createCache({ stores: [local(), store], ...options }),
    );
    await writer.set('k', 1, { tags: ['t'] });
    await reader.get('k');
    return { server, writer, reader, link: clients[1] };
  }

  it.each(WRITES)('carries %s to the local tiers of others', async (_name, write, after) => {
    for (const local of [() => memoryStore(), () => new Keyv()]) {
      const { writer, reader } = await pair({}, local);
      await write(writer);
      await settle();
      expect(await reader.get('k')).toBe(after);
    }
  });

  it("keeps a process's own write, and tells the others what changed", async () => {
    const { writer, reader } = await pair();
    const heard = vi.fn();
    reader.on('invalidated', heard);
    await writer.set('k', 2);
    await settle();
    expect(writer.getSync('k')).toBe(2);
    expect(heard).toHaveBeenCalledExactlyOnceWith({
      keys: ['k'],
      tags: [],
      pattern: undefined,
      clear: false,
    });
  });

  it('lets an invalidation win over the slow backfill that it overtakes', async () => {
    const { server, writer, reader } = await pair();
    await writer.set('k', 2);
    await settle();
    server.automatic = false;
    const read = reader.get('k');
    await settle();
    server.deliver(0);
    const [reply] = server.inFlight.splice(0);
    server.automatic = true;
    await writer.del('k');
    await settle();
    reply();
    expect([await read, reader.getSync('k')]).toEqual([2, undefined]);
  });

  it('serves through a gap, and drops the local tiers on return', async () => {
    const { writer, reader, link } = await pair();
    const events = [];
    for (const name of ['busDown', 'busUp']) reader.on(name, () => events.push(name));
    link.cutSubscription();
    await writer.set('k', 2);
    await advance(60_000, 60_000);
    expect([await reader.get('k'), reader.health().status]).toEqual([1, 'degraded']);
    link.restore();
    await settle();
    expect([await reader.get('k'), events]).toEqual([2, ['busDown', 'busUp']]);
  });

  it('stops serving from the local tiers at maxDisconnected', async () => {
    const { writer, reader, link } = await pair({ maxDisconnected: 1000 });
    link.cutSubscription();
    await writer.set('k', 2);
    await advance(975);
    expect(await reader.get('k')).toBe(1);
    await advance(25);
    expect([reader.getSync('k'), await reader.wrap('k', () => 3)]).toEqual([undefined, 2]);
    link.restore();
    await settle();
    await reader.get('k');
    expect(reader.getSync('k')).toBe(2);
  });

  it.each(['junk', '{"v":2,"from":"x","keys":["other"]}', '{"v":1,"from":"x","new":1}'])(
    'drops the local tiers for the message %s',
    async (text) => {
      const { server, reader } = await pair();
      const errors = vi.fn();
      reader.on('error', errors);
      server.publish(text);
      await settle();
      expect([reader.getSync('k'), await reader.get('k')]).toEqual([undefined, 1]);
      expect(errors.mock.calls).toMatchObject([[{ source: 'bus' }]]);
    },
  );

  it('hears nothing with bus: false', async () => {
    const { writer, reader } = await pair({ bus: false });
    await writer.del('k');
    await settle();
    expect([await reader.get('k'), reader.health().bus]).toEqual([1, undefined]);
  });
});

describe('G7 on a separate bus', () => {
  async function pair(shared) {
    const bus = memoryBus();
    const [writer, reader] = [1, 2].map(() =>
      createCache({ stores: [memoryStore(), shared], bus }),
    );
    await writer.set('k', 1, { tags: ['t'] });
    await reader.get('k');
    return { bus, writer, reader };
  }

  it.each(WRITES.filter(([name]) => name !== 'deleteByPrefix'))(
    'carries %s',
    async (_name, write, after) => {
      const { writer, reader } = await pair(gatedStore().keyv);
      await write(writer);
      expect(await reader.get('k')).toBe(after);
    },
  );

  it('carries pattern deletes and tags between caches that have only memory', async () => {
    const bus = memoryBus();
    const [a, b] = [1, 2].map(() => createCache({ bus }));
    await b.mset([
      { key: 'user:1', value: 1 },
      { key: 'tagged', value: 2, tags: ['t'] },
      { key: 'kept', value: 3 },
    ]);
    await a.deleteByPattern('user:*');
    await a.invalidateTags(['t']);
    expect(await b.mget(['user:1', 'tagged', 'kept'])).toEqual([undefined, undefined, 3]);
  });

  it('announces a write only once the shared tier has it', async () => {
    const remote = gatedStore();
    const { bus, writer, reader } = await pair(remote.keyv);
    const request = remote.hold('delete');
    bus.sent.length = 0;
    await writer.del('k', { nonBlocking: true });
    await settle();
    expect(bus.sent).toEqual([]);
    request.open();
    await writer.flush();
    expect(await reader.get('k')).toBeUndefined();
  });

  it('announces a repair, since others may have fetched the old value again', async () => {
    const remote = gatedStore();
    const { writer, reader } = await pair(remote.keyv);
    remote.fail('delete');
    await writer.del('k');
    await settle();
    expect(await reader.get('k')).toBe(1);
    remote.restore();
    await advance(250);
    expect(await reader.get('k')).toBeUndefined();
  });

  it('sends a message again that the bus did not take', async () => {
    const { bus, writer, reader } = await pair(gatedStore().keyv);
    bus.broken = true;
    await writer.del('k');
    await advance(2000);
    expect([reader.getSync('k'), writer.health().bus.state]).toEqual([1, 'down']);
    bus.broken = false;
    await advance(250);
    expect(reader.getSync('k')).toBeUndefined();
  });

  it('splits a large batch into messages that a broker will take', async () => {
    const bus = memoryBus();
    const keys = Array.from({ length: 200 }, (_, n) => `${n}`.padEnd(10_000, '\u0001'));
    await createCache({ bus }).mdel(keys);
    expect(bus.sent.flatMap((text) => JSON.parse(text).keys)).toEqual(keys);
    expect(Math.max(...bus.sent.map((text) => Buffer.byteLength(text)))).toBeLessThan(512 * 1024);
  });
});
