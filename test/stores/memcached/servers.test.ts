import { inspect as print } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { createPlacement } from '../../../src/stores/memcached/placement.js';
import { until } from '../../support/async.js';
import { startLink } from '../../support/link.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { ask } from './ask.js';
import { startNode as start } from './imitations.js';

const keys = Array.from({ length: 3000 }, (_, at) => `user:${at}`);

describe('placement', () => {
  const place = (...names) => {
    const nodeOf = createPlacement(names.map((name) => ({ name: `${name}:11211` })));
    return keys.map((key) => nodeOf(key).name[0]);
  };

  it('spreads keys evenly, whatever the order of the nodes', () => {
    const placed = place('a', 'b', 'c');
    expect(place('c', 'a', 'b')).toEqual(placed);
    for (const node of 'abc') {
      expect(Math.abs(placed.filter((each) => each === node).length - 1000)).toBeLessThan(100);
    }
  });

  it('moves keys only to a node that is added', () => {
    const before = place('a', 'b', 'c');
    const moved = place('a', 'b', 'c', 'd').filter((node, at) => node !== before[at]);
    expect(new Set(moved)).toEqual(new Set('d'));
    expect(Math.abs(moved.length - 750)).toBeLessThan(100);
  });

  it('stays the same from release to release', () => {
    expect(place('a', 'b', 'c').slice(0, 20).join('')).toBe('baabacccccbaacccbbcb');
  });
});

describeWith('memcached', 'memcached servers', () => {
  it('shares keys between nodes, and clears them all', async () => {
    const servers = await Promise.all([start(), start(), start()]);
    const addresses = servers.map(({ address }) => address);
    const some = keys.slice(0, 300);
    const { fill, clear } = openTier(memcachedStore(addresses));
    const { values } = openTier(memcachedStore(addresses.toReversed().join(', ')));
    await fill(some);
    expect(await values(...some)).toEqual(some);
    for (const server of servers) {
      expect(Number(/curr_items (\d+)/.exec(await ask(server, 'stats'))[1])).toBeGreaterThan(50);
    }
    await clear();
    expect(new Set(await values(...some))).toEqual(new Set([undefined]));
  });

  it('fails at once while the server is gone, and works when it is back', async () => {
    const server = await start();
    const { tier, fill, values } = openTier(memcachedStore(server.address));
    await fill(['k']);
    server.freeze();
    const pending = values('k').catch((error) => error);
    await server.kill();
    expect(await pending).toMatchObject({ code: 'TIER_UNAVAILABLE' });
    await expect(tier.ping()).rejects.toThrow('ECONNREFUSED');
    await server.restart();
    await fill(['new']);
    expect(await values('k', 'new')).toEqual([undefined, 'new']);
  });

  it('replaces a connection that has gone silent', async () => {
    const link = await startLink((await start()).port);
    onTestFinished(() => link.stop());
    const store = memcachedStore(`127.0.0.1:${link.port}`, { socketTimeout: 300 });
    const { fill, values } = openTier(store);
    await fill(['k']);
    link.blackhole();
    await link.restore();
    await expect(values('k')).rejects.toMatchObject({ code: 'TIER_TIMEOUT' });
    expect(await until(() => values('k'))).toEqual(['k']);
  });

  it('closes with its last cache, without waiting for replies', async () => {
    const server = await start();
    const link = await startLink(server.port);
    onTestFinished(() => link.stop());
    const store = memcachedStore(`127.0.0.1:${link.port}`);
    const [first, second] = [openTier(store), openTier(store)];
    await first.fill(['k']);
    await first.tier.close();
    expect(await second.values('k')).toEqual(['k']);
    server.freeze();
    const pending = second.values('k').catch((error) => error);
    await second.tier.close();
    expect(await pending).toMatchObject({ code: 'TIER_CLOSED' });
    server.thaw();
    await until(() => link.connections === 0);
  });

  it('names the node of each key, and keeps the others working when one is gone', async () => {
    const servers = await Promise.all([start(), start()]);
    const [lost, left] = servers.map(({ address }) => address);
    const { tier, fill, values } = openTier(memcachedStore([lost, left]));
    const some = keys.slice(0, 100);
    await fill(some);
    await servers[0].kill();
    const kept = some.filter((key) => tier.nodeOf(key) === left);
    const [lostBefore, leftBefore] = [tier.progress(lost), tier.progress(left)];

    expect(tier.nodes()).toEqual([lost, left]);
    expect(kept.length).toBeGreaterThan(20);
    expect(await values(...kept)).toEqual(kept);
    await tier.ping(left);
    await expect(tier.ping(lost)).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    expect(tier.progress(lost)).toBe(lostBefore);
    expect(tier.progress(left)).toBeGreaterThan(leftBefore);
  });

  it('keeps a connection on which a large item moves slowly', async () => {
    const link = await startLink((await start()).port, { bytesPerSecond: 1_250_000 });
    onTestFinished(() => link.stop());
    const store = memcachedStore(`127.0.0.1:${link.port}`, { socketTimeout: 400 });
    onTestFinished(() => store.disconnect());
    const value = 'x'.repeat(1_000_000);
    await store.set('k', value);
    expect((await store.get('k')) === value).toBe(true);
  });

  it('compresses when asked to', async () => {
    const server = await start();
    const store = memcachedStore(server.address, { compress: true });
    onTestFinished(() => store.disconnect());
    const value = 'abc'.repeat(100_000);
    await store.set('k', value);
    expect(Number(/STAT bytes (\d+)/.exec(await ask(server, 'stats'))[1])).toBeLessThan(10_000);
    expect(await openTier(memcachedStore(server.address)).values('k')).toEqual([value]);
  });

  it('says that a text-only server will not do for a login', async () => {
    const login = 'user:hunter2@';
    const { address } = await start({ args: ['-B', 'ascii'] });
    await expect(openTier(memcachedStore(login + address)).tier.ping()).rejects.toMatchObject({
      code: 'TIER_UNSUPPORTED',
      message: expect.stringMatching(/binary protocol.*text protocol/),
    });
  });

  it('refuses to be atomic on a server without CAS', async () => {
    const { fill, inspect } = openTier(memcachedStore((await start({ args: ['-C'] })).address));
    await fill(['k']);
    expect(await inspect('k')).toMatchObject({ code: 'TIER_UNSUPPORTED' });
  });
});

describeWith(['memcached', 'saslpasswd2'], 'SASL', () => {
  const sasl = { username: 'shop', password: 'p@ss:w,rd' };

  it('logs in from the options or the address', async () => {
    const { address } = await start({ sasl });
    await openTier(memcachedStore(address, sasl)).fill(['k']);
    const url = `memcached://shop:${encodeURIComponent(sasl.password)}@${address}`;
    expect(await openTier(memcachedStore(url)).values('k')).toEqual(['k']);
  });

  it.each(['shop:hunter2@', ''])(
    'reports the login %j as refused, not as a miss',
    async (login) => {
      const { address } = await start({ sasl });
      const error = await openTier(memcachedStore(login + address))
        .values('k')
        .catch((thrown) => thrown);
      expect(error.code).toBe('TIER_FORBIDDEN');
      expect(print(error)).not.toContain('hunter2');
    },
  );
});

describe('bad input', () => {
  it.each([
    [[], {}],
    [undefined, {}],
    ['', {}],
    ['127.0.0.1:port', {}],
    ['redis://127.0.0.1:1', {}],
    ['user:hunter2', {}],
    ['user:hunter2/x@127.0.0.1:1', {}],
    ['user@127.0.0.1:1', {}],
    ['127.0.0.1:1', { password: 'hunter2' }],
    ['127.0.0.1:1', { namespace: 'n'.repeat(201) }],
    ['127.0.0.1:1', { timeout: 1 }],
  ])('refuses %j with %j, and shows no password', (nodes, options) => {
    expect(() => memcachedStore(nodes, options)).toThrow(
      expect.objectContaining({
        code: expect.stringMatching(/^INVALID_/),
        message: expect.not.stringContaining('hunter2'),
      }),
    );
  });
});
