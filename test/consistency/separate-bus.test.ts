import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { encodeMessage } from '../../src/tier/message.js';
import { settle } from '../support/async.js';
import { slowLoader, useFakeClock } from '../support/caches.js';
import { FakeServer } from '../support/fake-shared.js';

const createCache = useFakeClock();

describe('a separate bus announces a load under a lease', () => {
  async function reloading(options) {
    const [shared, bus] = [new FakeServer(), new FakeServer()];
    shared.automatic = bus.automatic = true;
    const [writer, reader] = [0, 1].map(() =>
      createCache({ stores: [memoryStore(), shared.connect().store], bus: bus.connect().bus }),
    );
    await writer.set('k', 'old');
    const loader = slowLoader();
    void writer.wrap('k', loader.load, { forceRefresh: true, ...options });
    await loader.started;
    return { shared, bus, reader, loader };
  }

  it('that a late message had put in doubt', async () => {
    const { bus, reader, loader } = await reloading({});
    bus.publish(encodeMessage('another', { keys: ['k'] }));
    await settle();
    expect(await reader.get('k')).toBe('old');
    loader.resolve('new');
    await settle();
    expect(await reader.get('k')).toBe('new');
  });

  it('once it has landed, when no caller waits for that', async () => {
    const { shared, reader, loader } = await reloading({ nonBlocking: true });
    shared.automatic = false;
    loader.resolve('new');
    await settle();
    shared.automatic = true;
    expect(await reader.get('k')).toBe('old');
    await shared.drain();
    expect(await reader.get('k')).toBe('new');
  });
});
