import { inspect as print } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { settle, until } from '../../support/async.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { ask } from './ask.js';
import { imitate, isBinary, relay, startNode } from './imitations.js';

const open = ({ address }, options = {}) =>
  openTier(memcachedStore(address, { socketTimeout: '20s', ...options }));

/** Uses every kind of request, with each of its outcomes. */
async function exercise({ tier, set, del, swap, inspect, values }) {
  const value = 'é\r\nflush_all\r\nEN\r\n';
  expect(await tier.apply([set('a b', value), set('c', 1), del('d')])).toEqual([true, true, true]);
  const { version } = await inspect('c');
  const swaps = [swap('c', version, 2), swap('c', version, 3), swap('d', undefined, 4)];
  expect(await tier.apply(swaps)).toEqual([true, false, true]);
  expect(await tier.apply([swap('d', (await inspect('d')).version)])).toEqual([true]);
  expect(await values('a b', 'c', 'd')).toEqual([value, 2, undefined]);
}

describeWith('memcached', 'the choice of protocol', () => {
  it.each([
    [[], [false]],
    [['-B', 'ascii'], [false]],
    [
      ['-B', 'binary'],
      [false, true],
    ],
  ])('suits a server started with %j', async (args, binaries) => {
    const node = await startNode({ args });
    const front = await imitate((client, first) => relay(client, first, node));
    await exercise(open(front));
    expect(front.firsts.map(isBinary)).toEqual(binaries);
  });

  it.each([
    ['has no meta commands', 'ERROR\r\nERROR\r\n'],
    ['has their first form', 'CLIENT_ERROR invalid or duplicate flag\r\nERROR\r\n'],
    ['cannot delete by CAS', 'NF c1\r\n'],
    ['answers text in binary', Buffer.from([0x81, 0])],
  ])('is binary, and stays so, for a server that %s', async (_, answer) => {
    const node = await startNode();
    const old = await imitate((client, first) =>
      isBinary(first) ? relay(client, first, node) : client.write(answer),
    );
    const store = memcachedStore(old.address, { socketTimeout: '20s' });
    const opened = openTier(store);
    const early = opened.values('unset');
    await exercise(opened);
    expect(await early).toEqual([undefined]);
    expect(String(old.firsts[0])).not.toContain('value');
    await store.disconnect();
    expect(await opened.values('c')).toEqual([2]);
    expect(old.firsts.map(isBinary)).toEqual([false, true, true]);
  });

  it('is binary after a server has met text with silence', async () => {
    const node = await startNode();
    const mute = await imitate((client, first) => isBinary(first) && relay(client, first, node));
    const { values } = open(mute, { socketTimeout: 200 });
    await expect(values('k')).rejects.toMatchObject({ code: 'TIER_TIMEOUT' });
    expect(await until(() => values('k'))).toEqual([undefined]);
  });

  it('follows a server that is replaced by one of the other kind', async () => {
    const kinds = await Promise.all(['binary', 'ascii'].map((B) => startNode({ args: ['-B', B] })));
    const front = await imitate((client, first) => relay(client, first, kinds[0]));
    const opened = open(front);
    await exercise(opened);
    await kinds.shift().kill();
    await until(() => opened.values('k'));
    await exercise(opened);
  });

  it('sends a first read with the greeting, and adds no request to a later call', async () => {
    const node = await startNode();
    const sent = [];
    const front = await imitate((client, first) => {
      relay(client, first, node);
      client.on('data', (chunk) => sent.push(String(chunk).match(/^m[gsd]/gm)));
    });
    const { tier, values, fill, del } = open(front);
    await values('k');
    expect(String(front.firsts[0]).match(/^m[gsd]/gm)).toEqual(['ms', 'mg', 'mg']);
    await fill(['k']);
    sent.length = 0;
    await values('k');
    await fill(['k']);
    await tier.apply([del('k')]);
    expect(sent.flat()).toEqual(['mg', 'mg', 'ms', 'mg', 'md']);
  });

  it('says so if a server speaks neither', async () => {
    const server = await imitate((client) => client.write('ERROR\r\n'));
    await expect(open(server).values('k')).rejects.toMatchObject({
      code: 'TIER_UNSUPPORTED',
      message: expect.stringMatching(/neither.*"ERROR"/),
    });
    expect(server.firsts).toHaveLength(2);
    await until(() => server.open.size === 0);
  });
});

describeWith('memcached', 'each protocol', () => {
  describe.each(['ascii', 'binary'])('%s', (protocol) => {
    const start = (...args) => startNode({ args: ['-B', protocol, ...args] });

    it('reads replies that come a byte at a time', async () => {
      const node = await start();
      const slow = await imitate(async (client, first) => {
        const target = relay(client, first, node).unpipe(client);
        try {
          for await (const chunk of target) {
            for (const byte of chunk) {
              client.write(Buffer.of(byte));
              await settle();
            }
          }
        } catch {}
        client.end();
      });
      await exercise(open(slow));
    });

    it('copies a large item once', async () => {
      const { tier, set, values } = open(await start('-I', '4m'), { maxEntryBytes: 4e6 });
      const value = 'é'.repeat(1e6);
      await tier.apply([set('k', value)]);
      const concat = vi.spyOn(Buffer, 'concat');
      onTestFinished(() => concat.mockRestore());
      expect((await values('k'))[0] === value).toBe(true);
      const copied = concat.mock.results.reduce((sum, { value: { length } }) => sum + length, 0);
      expect(copied).toBeLessThan(3e6);
    });

    it('stays in step past items that are too large, or find no memory', async () => {
      const { tier, set, fill, values } = open(await start('-M', '-m', '4'), {
        maxEntryBytes: 5e6,
      });
      await fill(['small']);
      const large = Array.from({ length: 30 }, (_, at) => set(`k${at}`, 'x'.repeat(300_000)));
      const outcomes = await tier.apply([
        set('huge', 'x'.repeat(2e6)),
        ...large,
        set('small', 'other'),
      ]);
      expect(outcomes[0].code).toBe('VALUE_TOO_LARGE');
      expect(outcomes.at(-2)).toMatchObject({
        code: 'TIER_FAILED',
        message: expect.stringMatching(/memory/i),
      });
      expect(await values('huge', 'k29', 'small')).toEqual([undefined, undefined, 'other']);
    });
  });

  it('never has a key or a value taken for a command', async () => {
    const node = await startNode();
    const { fill, values } = open(node, { namespace: 'a b\r\nflush_all' });
    const keys = [
      'k q',
      'k N30',
      'k\r\nflush_all',
      'k\nflush_all\n',
      '\r\nmn\r\n',
      'k\n',
      'é\r\nquit',
    ];
    await fill(keys);
    expect(await values(...keys)).toEqual(keys);
    expect(await ask(node, 'stats')).toMatch(/cmd_flush 0\r.*curr_items 8\r/s);
  });
});

describe('a reply that makes no sense', () => {
  it.each([
    ['an error that may be followed by another', 'CLIENT_ERROR bad data chunk\r\n'],
    ['a value that is longer than it says', 'VA 2 c1\r\nab secret\r\n'],
    ['a length that is no number', 'VA secret\r\n'],
    ['a length past any item', 'VA 99999999999\r\n'],
    ['a line without an end', 'VA secret'.repeat(2000)],
  ])('ends the connection: %s', async (_, reply) => {
    const server = await imitate((client) => client.write(`NF c0\r\n${reply}`));
    const error = await open(server)
      .values('k')
      .catch((thrown) => thrown);
    expect(error.code).toBe('TIER_FAILED');
    expect(print(error)).not.toContain('secret');
    await until(() => server.open.size === 0);
  });
});
