import { inspect } from 'node:util';
import { Cluster, Redis } from 'ioredis';
import { Keyv } from 'keyv';
import { describe, expect, it } from 'vitest';
import { redisBus, redisStore } from '../../../src/stores/redis/index.js';
import { createClient } from './clients.js';
import { tierOf } from './harness.js';

// Nothing here connects.
const URL = 'redis://127.0.0.1:1';

describe('redisStore', () => {
  it('is a Keyv, in the namespace "tierkeep" by default', () => {
    const store = redisStore(URL);
    expect(store).toBeInstanceOf(Keyv);
    expect(store.namespace).toBe('tierkeep');
    expect(tierOf(store).tier.defaultTtl).toBeUndefined();
  });

  it('gives its ttl to its tiers and to its own methods', () => {
    const store = redisStore(URL, { ttl: '5m' });
    expect([store.ttl, tierOf(store).tier.defaultTtl]).toEqual([300_000, 300_000]);
  });

  it.each([
    [{ namspace: 'a' }, /Did you mean "namespace"/],
    [{ namespace: 'a::b' }, /share keys/],
    [{ namespace: 'a:' }, /share keys/],
    [{ namespace: '__tierkeep' }, /other than/],
    [{ namespace: '\ud800' }, /well-formed/],
    [{ namespace: 7 }, /not 7/],
    [{ ttl: -1 }, /ttl is -1/],
    [{ ownsDatabase: 'yes' }, /true or false/],
  ])('refuses the options %j', (options, message) => {
    expect(() => redisStore(URL, options)).toThrow(message);
  });

  it.each([
    [undefined, /must be a URL/],
    ['', /empty/],
    ['localhost:6379', /looks like redis:/],
    ['http://user:secret@host', /Invalid protocol/],
    ['redis://user:se cret/secret@host:port', /Invalid URL/],
    [{ url: 'redis://:secret@host', socket: { tls: true } }, /tls/],
    [{ url: URL, namespace: 'a' }, /no option "namespace"/],
    [{ hots: 'host' }, /no option "hots"/],
    [{ host: 'host', port: 1.5, password: 'secret' }, /port must be a whole number/],
    [{ host: 'host', db: -1 }, /db must be a whole number/],
    [{ host: 'host', tls: 'yes' }, /tls must be true/],
    [{ host: '' }, /host must be/],
    [{ host: 'host', keyPrefix: 'a:' }, /keyPrefix.*namespace/],
    [{ connect() {} }, /not a client of/],
    [Promise.resolve(), /not a promise/],
    [{ rootNodes: [] }, /at least one/],
    [{ rootNodes: [{ url: 'secret' }] }, /root node/],
    [{ sentinelRootNodes: [{ host: 'host', port: 1 }] }, /name must be/],
  ])('refuses to connect to %j, and shows no password', (target, message) => {
    expect.assertions(3);
    try {
      redisStore(target);
    } catch (error) {
      expect(error.name).toBe('ArgumentError');
      expect(error.message).toMatch(message);
      expect(inspect(error)).not.toContain('secret');
    }
  });

  it('says what to do with a client that has a keyPrefix', () => {
    const options = { lazyConnect: true, keyPrefix: 'app:' };
    const cluster = new Cluster([URL], { lazyConnect: true, redisOptions: options });
    for (const client of [
      new Redis(URL, options),
      cluster,
      createClient({ url: URL, ...options }),
    ]) {
      expect(() => redisStore(client)).toThrow(/keyPrefix.*namespace/);
    }
  });

  it("does not change the user's options", () => {
    const options = Object.freeze({ url: URL, socket: Object.freeze({ noDelay: true }) });
    expect(() => redisStore(options)).not.toThrow();
  });
});

describe('redisBus', () => {
  it.each([{ channel: '' }, { chanel: 'a' }])('refuses the options %j', (options) => {
    expect(() => redisBus(URL, options)).toThrow(/channel/);
  });
});
