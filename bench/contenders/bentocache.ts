import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { type Contender, type Setup, type Setups, STORE_TIMEOUT, TTL } from './contender.js';

interface Choices {
  serialize: boolean;
  bus: boolean;
  client?: RedisOptions;
  l2CircuitBreakerDuration?: number;
}

async function open({ max, url, isCluster }: Setup, choices: Choices): Promise<Contender> {
  const { serialize, bus, client, l2CircuitBreakerDuration } = choices;
  const store = bentostore();
  if (max) store.useL1Layer(memoryDriver({ maxItems: max, serialize }));
  if (url) {
    const { hostname, port } = new URL(url);
    const address = { host: hostname, port: Number(port) };
    const connection = isCluster
      ? new Cluster([address], {
          enableAutoPipelining: client?.enableAutoPipelining,
          lazyConnect: true,
        })
      : new Redis({ ...address, ...client, lazyConnect: true });
    connection.on('error', () => {});
    await connection.connect();
    store.useL2Layer(redisDriver({ connection }));
    if (bus && max) store.useBus(redisBusDriver({ connection: { ...address, ...client } }));
  }
  const stores = { main: store };
  const bento = new BentoCache({ default: 'main', stores, ttl: TTL, l2CircuitBreakerDuration });
  // Saves the look-up of the default store that each call on `bento` makes.
  const cache = bento.use('main');
  return {
    wrap: (key, factory) => cache.getOrSet({ key, factory }),
    wrapMissing: (key, load) => cache.getOrSet({ key, factory: ({ skip }) => load().then(skip) }),
    get: (key) => cache.get({ key }),
    set: (key, value) => cache.set({ key, value }),
    del: (key) => cache.delete({ key }),
  };
}

export const setups: Setups = {
  readme: (setup) => open(setup, { serialize: true, bus: true }),

  // Pipelining slows a lone caller. There the README's set-up is the faster one.
  fastest: (setup) =>
    open(setup, { serialize: false, bus: false, client: { enableAutoPipelining: true } }),

  unpipelined: (setup) => open(setup, { serialize: false, bus: false }),

  resilient: (setup) =>
    open(setup, {
      serialize: true,
      bus: true,
      client: { commandTimeout: STORE_TIMEOUT },
      l2CircuitBreakerDuration: 2000,
    }),
};
