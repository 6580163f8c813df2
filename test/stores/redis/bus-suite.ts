import { expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { until } from '../../support/async.js';
import { listen, openLink, uniqueName } from './harness.js';

/** The `Bus` contract. `open(port, name)` makes a bus to the server at `port`, or a link to it. */
export function busSuite(server: () => { port: number }, open) {
  const linked = async () => {
    const name = uniqueName();
    const link = await openLink(server().port);
    return { link, bus: open(link.port, name), other: open(server().port, name) };
  };

  it('delivers text unchanged to every listener of its name, the sender included', async () => {
    const { bus, other } = await linked();
    const listeners = [listen(bus), listen(bus), listen(other)];
    await Promise.all(listeners.map((heard) => heard.is('up')));
    await open(server().port, uniqueName()).publish('for others');
    const texts = ['é😀\r\n', 'x'.repeat(500_000)];
    for (const text of texts) await bus.publish(text);
    for (const heard of listeners) {
      await until(() => heard.texts.length >= texts.length);
      expect(heard.texts).toEqual(texts);
      expect(heard.states).toEqual(['up']);
    }
  });

  it.each(['cut', 'freeze', 'blackhole'])('reports a %s once, and comes back', async (fault) => {
    const { link, bus, other } = await linked();
    const heard = listen(bus);
    await heard.is('up');
    link[fault]();
    await heard.is('down');
    await expect(bus.publish('lost')).rejects.toMatchObject({ name: 'TierError' });
    await link.restore();
    await heard.is('up');
    await other.publish('back');
    await until(() => heard.texts.includes('back'));
    expect(heard.states).toEqual(['up', 'down', 'up']);
  });

  it.each(['cut', 'freeze'])('reports a %s at the start, and comes up later', async (fault) => {
    const { link, bus } = await linked();
    link[fault]();
    const heard = listen(bus);
    await heard.is('down');
    await link.restore();
    await heard.is('up');
    expect(heard.errors).toMatchObject([{ name: 'TierError' }]);
  });

  it('keeps the copies of caches on another store in step, also across a gap', async () => {
    const { link, bus, other } = await linked();
    // Not the Map itself, which a cache would take for one more local tier.
    const rows = new Map();
    const shared = {
      get: async (key) => rows.get(key),
      set: async (key, text) => void rows.set(key, text),
      delete: async (key) => rows.delete(key),
      clear: async () => rows.clear(),
    };
    const [reader, writer] = [bus, other].map((each) => {
      const cache = createCache({ stores: [memoryStore(), shared], bus: each, storeTimeout: 5000 });
      onTestFinished(() => cache.disconnect());
      return cache;
    });
    const copies = (value) =>
      until(async () => (await reader.get('k')) === value && reader.getSync('k') === value);
    await Promise.all([reader.ready(), writer.ready()]);
    let heard = 0;
    reader.on('invalidated', () => heard++);
    for (const value of [1, 2]) {
      await writer.set('k', value);
      // A message that was still on its way would drop the copy that the gap is to keep.
      await until(() => heard === value);
      await copies(value);
    }
    link.cut();
    await writer.set('k', 3);
    expect(await reader.get('k')).toBe(2);
    await link.restore();
    await copies(3);
  });

  it('vouches for the time at which an answered ping was sent, not for when it came back', async () => {
    const { link, bus } = await linked();
    const before = Date.now();
    const heard = listen(bus);
    await heard.is('up');
    expect(heard.beats[0].asOf).toBeGreaterThanOrEqual(before);
    link.slow(100);
    await until(() => heard.beats.length >= 2);
    expect(heard.beats[1].at - heard.beats[1].asOf).toBeGreaterThanOrEqual(190);
    expect(listen(bus).beats).toMatchObject([{ asOf: heard.beats.at(-1).asOf }]);
  });

  it('holds nothing open without listeners, and can be used again', async () => {
    const { link, bus } = await linked();
    const [started, stopped] = ['setInterval', 'clearInterval'].map((name) =>
      vi.spyOn(globalThis, name),
    );
    onTestFinished(() => void vi.restoreAllMocks());
    await bus.publish('to nobody');
    await until(() => link.connections === 0);
    const [first, second] = [listen(bus), listen(bus)];
    await second.is('up');
    await first.stop();
    await bus.publish('to one');
    await until(() => second.texts.length === 1);
    await second.stop();
    await until(() => link.connections === 0);
    // With no timer left, nothing can connect again.
    const timers = started.mock.results.map(({ value }) => value);
    expect(timers.filter((timer) => !stopped.mock.calls.flat().includes(timer))).toEqual([]);
    expect([link.connections, first.texts, second.states]).toEqual([0, [], ['up']]);
  });
}
