import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { Connection } from '../../../src/stores/redis/connection/connection.js';
import { AS_BYTES } from '../../../src/stores/redis/connection/route.js';
import { dialerFor } from '../../../src/stores/redis/connection/target.js';
import { commandError, hasReplyCode, isConnectionLost } from '../../../src/stores/redis/errors.js';
import { Keyspace } from '../../../src/stores/redis/keyspace.js';
import { runScript, until } from '../../support/async.js';
import { freePort, startRedis, startRedisTls } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { createClient } from './clients.js';
import { openCache, openLink, uniqueName } from './harness.js';

function connectTo(target) {
  const connection = new Connection(dialerFor(target, 'test', { keyspace: new Keyspace('shop') }));
  onTestFinished(() => connection.close());
  return connection;
}

/** What a process sees of having been frozen. */
function skipAhead(ms) {
  const realNow = Date.now;
  const clock = vi.spyOn(Date, 'now').mockImplementation(() => realNow() + ms);
  onTestFinished(() => clock.mockRestore());
}

describeWith(['redis-server', 'openssl'], 'a connection to Redis', () => {
  let plain;
  let secure;
  beforeAll(async () => {
    [plain, secure] = await Promise.all([startRedis(), startRedisTls()]);
  });
  afterAll(() => Promise.all([plain.stop(), secure.stop()]));

  it.each(['a URL', 'TLS', "the user's client"])(
    'outlasts a value that takes longer than a silence may, by %s',
    async (kind) => {
      const link = await openLink((kind === 'TLS' ? secure : plain).port);
      let target = link.url;
      if (kind === 'TLS') target = { host: '127.0.0.1', port: link.port, tls: { ca: secure.ca } };
      if (kind.endsWith('client')) {
        target = createClient({ url: link.url }).on('error', () => {});
        onTestFinished(() => target.destroy());
      }
      const connection = connectTo(target);
      const session = await connection.use();
      const value = Buffer.alloc(3_000_000, 'x');
      link.shape({ bytesPerSecond: 1_500_000 });
      await session.send(0, ['SET', 'large', value]);

      const before = connection.progress('');
      const reading = session.send(0, ['GET', 'large'], AS_BYTES);
      await until(() => connection.progress('') > before);
      expect(session.isBusy).toBe(true);
      expect((await reading).equals(value)).toBe(true);
    },
  );

  it('outlasts an event loop that is blocked on every turn', async () => {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const blocker = setInterval(() => Atomics.wait(cell, 0, 0, 600), 1);
    onTestFinished(() => clearInterval(blocker));
    const connection = connectTo(plain.url);
    const session = await connection.use();
    for (let count = 0; count < 3; count++) expect(await session.send(0, ['PING'])).toBe('PONG');
    expect(connection.session).toBe(session);
  });

  it('tells a close under a command from other failures, and dials again at once', async () => {
    const link = await openLink(plain.port);
    const connection = connectTo(link.url);
    const failure = async (...command) =>
      (await connection.use()).send(0, command).catch((error) => error);
    expect(isConnectionLost(await failure('NONSENSE'))).toBe(false);
    const waiting = failure('BLPOP', 'nothing', '0');
    await until(async () => (await plain.command('INFO', 'clients')).includes('blocked_clients:1'));
    await plain.command('CLIENT', 'KILL', 'TYPE', 'normal');
    expect(isConnectionLost(await waiting)).toBe(true);
    expect(await failure('PING')).toBe('PONG');

    link.cut();
    await until(() => !connection.session);
    expect(isConnectionLost(await connection.use().catch((error) => error))).toBe(false);
  });

  it('is given up as lost when it was dropped silently during a freeze', async () => {
    const link = await openLink(plain.port);
    const connection = connectTo(link.url);
    const session = await connection.use();
    link.blackhole();
    await link.restore();
    skipAhead(5000);
    connection.tolerate(20_000);
    expect(isConnectionLost(await session.send(0, ['PING']).catch((error) => error))).toBe(true);
    expect(await (await connection.use()).send(0, ['PING'])).toBe('PONG');
  });

  it.each(['closed', 'dropped'])(
    "carries a cache's delete although it was %s during a freeze",
    async (fault) => {
      const link = await openLink(plain.port);
      const namespace = uniqueName();
      const cache = openCache(link.url, namespace, { strict: true, storeTimeout: 1000 });
      cache.on('error', () => {});
      await cache.ready();
      await cache.set('k', 1);
      link[fault === 'closed' ? 'cut' : 'blackhole']();
      const restoring = link.restore();
      skipAhead(5000);
      await Promise.all([cache.del('k'), restoring]);
      expect(await plain.command('EXISTS', `${namespace}::k`)).toBe(0);
    },
  );

  describe('keeps the process alive', () => {
    const run = (target, action, namespace = uniqueName()) =>
      runScript(new URL('./no-disconnect.ts', import.meta.url), [
        JSON.stringify(target),
        namespace,
        action,
      ]);
    const overTls = () => ({ url: secure.url, socket: { ca: secure.ca } });

    it.each(['up', 'up over TLS', 'down', 'frozen'])(
      'not for a cache that is never used, with Redis %s',
      async (state) => {
        const link = await openLink(plain.port);
        if (state === 'frozen') link.freeze();
        const targets = { down: `redis://127.0.0.1:${await freePort()}`, 'up over TLS': overTls() };
        expect(await run(targets[state] ?? link.url, 'nothing')).toMatchObject({ code: 0 });
      },
    );

    it.each(['TCP', 'TLS'])('just while calls wait, over %s', async (kind) => {
      const link = await openLink(plain.port);
      link.slow(20);
      const [server, target] = kind === 'TLS' ? [secure, overTls()] : [plain, link.url];
      const namespace = uniqueName();
      expect(await run(target, 'calls', namespace)).toMatchObject({ code: 0, stdout: '1 2' });
      expect(await server.command('EXISTS', `${namespace}::last`)).toBe(1);
    });
  });
});

it.each([
  ['READONLY', '@user_script: 36: -READONLY You cannot write against a read only replica.'],
  ['OOM', 'ERR Error running script (call to f_1): @user_script:9: @user_script: 9: -OOM no'],
  ['OOM', "OOM command not allowed when used memory > 'maxmemory'. script: 1, on @user_script:9."],
  ['ERR Out of memory', 'ERR Out of memory'],
])('takes %s for a refused write in the words of any server (%#)', (code, message) => {
  const error = commandError(new Error(message));
  expect([error.code, hasReplyCode(error, code)]).toEqual(['TIER_REFUSED', true]);
});
