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

export function acquiring(key, token, mode = 'if-absent', ttl = 60_000) {
  return { type: 'acquire', key, token, mode, ttl, life: 120_000 };
}

export function committing(key, token, packed, lease = {}) {
  const { guard = token, version } = lease;
  return { type: 'commit', key, packed, guard, version, replaces: true, forced: false };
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
  const one = async (operation) => {
    const end = performance.now() + (context.timeout ?? 5000);
    return (await tier.apply([operation], { left: () => end - performance.now(), extend() {} }))[0];
  };
  const leases = new Map();
  const shareOf = (key, token) => {
    const { guard = '', beside = false } = leases.get(`${token} ${key}`) ?? {};
    return { key, token, guard, beside, life: 120_000 };
  };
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
    async acquire(key, token, mode = 'if-absent', ttl = 60_000) {
      const answer = await one(acquiring(key, token, mode, ttl));
      if (answer.guard !== undefined) leases.set(`${token} ${key}`, answer);
      return answer;
    },
    commit: (key, token, value, fields = {}) =>
      one({ ...committing(key, token, pack(value), leases.get(`${token} ${key}`)), ...fields }),
    renew: (key, token, ttl = 60_000) => one({ type: 'renew', ...shareOf(key, token), ttl }),
    release: (key, token, openFor = 0) => one({ type: 'release', ...shareOf(key, token), openFor }),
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
