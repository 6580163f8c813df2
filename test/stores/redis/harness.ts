import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { createEntry } from '../../../src/tier/entry.js';
import { decodeMessage } from '../../../src/tier/message.js';
import { until } from '../../support/async.js';
import { startLink } from '../../support/link.js';

export const uniqueName = () => `t${randomUUID().slice(0, 8)}`;

/** A store that is disconnected when the test ends. */
export function openStore(target, options = {}) {
  const store = redisStore(target, { namespace: uniqueName(), ...options });
  onTestFinished(() => store.disconnect());
  return store;
}

/** One cache's view of a store, with a shorthand for each operation. */
export function tierOf(store, context = {}) {
  const origin = uniqueName();
  const tier = abilitiesOf(store).createTier({
    processId: origin,
    broadcast: true,
    timeout: 5000,
    onError() {},
    onDrop() {},
    ...context,
  });
  const pack = (value, ttl = 60_000) => tier.pack('', createEntry(value, Date.now() + ttl));
  const one = async (operation) => (await tier.apply([operation]))[0];
  return {
    store,
    tier,
    origin,
    pack,
    one,
    set: (key, value, ttl?) => one({ type: 'set', key, packed: pack(value, ttl) }),
    get: async (key) => {
      const [result] = await tier.read([key]);
      return result instanceof Error ? result : result?.value;
    },
    acquire: (key, token, mode = 'if-absent', ttl = 60_000) =>
      one({ type: 'acquire', key, token, mode, ttl }),
    commit: (key, token, value) => one({ type: 'commit', key, token, packed: pack(value) }),
    /** Resolves once the tier answers a probe. */
    recovered: (timeout?) => until(() => tier.ping().then(() => true), timeout),
  };
}

export const openTier = (target, options?, context?) => tierOf(openStore(target, options), context);

/** Subscribes, and records what the bus says. */
export function listen(bus) {
  const heard = { texts: [], states: [], errors: [], beats: [] };
  const stop = bus.subscribe({
    message: (text) => heard.texts.push(text),
    alive: (asOf) => heard.beats.push({ asOf, at: Date.now() }),
    up: () => heard.states.push('up'),
    down: (error) => {
      heard.states.push('down');
      heard.errors.push(error);
    },
  });
  onTestFinished(stop);
  return {
    ...heard,
    stop,
    notices: () => heard.texts.map(decodeMessage),
    keys: () => heard.texts.flatMap((text) => decodeMessage(text).keys ?? []),
    is: (state, timeout?) => until(() => heard.states.at(-1) === state, timeout),
  };
}

export async function collect(steps) {
  const keys = new Set();
  for await (const step of steps) for (const key of step) keys.add(key);
  return [...keys].sort();
}

export async function openLink(port) {
  const link = await startLink(port);
  onTestFinished(() => link.stop());
  return Object.assign(link, { url: `redis://127.0.0.1:${link.port}` });
}

/** A server that is stopped when the test ends. */
export async function owned(starting) {
  const server = await starting;
  onTestFinished(() => server.stop());
  return server;
}

/** Memory in front of Redis, as one process would have it. Disconnected when the test ends. */
export function openCache(target, namespace = uniqueName(), options = {}) {
  const cache = createCache({
    stores: [memoryStore(), redisStore(target, { namespace })],
    // Long enough for a busy machine. The tests of timeouts set their own.
    storeTimeout: 5000,
    ...options,
  });
  onTestFinished(() => cache.disconnect());
  return cache;
}
