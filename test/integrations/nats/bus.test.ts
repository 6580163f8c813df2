import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect as connect3 } from '@nats-io/transport-node';
import { connect as connect2 } from 'nats';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { natsBus } from '../../../src/integrations/nats/index.js';
import { serverBusContract } from '../../buses/contract.js';
import { listen, openLink, owned } from '../../stores/redis/harness.js';
import { runScript, until } from '../../support/async.js';
import { freePort, startNats } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

const CLIENTS = [
  [2, connect2],
  [3, connect3],
];

function startConfigured(config) {
  const folder = mkdtempSync(join(tmpdir(), 'tierkeep-nats-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'nats.conf'), config);
  return owned(startNats({ args: ['--config', join(folder, 'nats.conf')] }));
}

describeWith('nats-server', 'natsBus', () => {
  let server;
  beforeAll(async () => {
    server = await startNats();
  });
  afterAll(() => server.stop());

  serverBusContract('nats', () => server);

  it('goes on with a server that the cluster has told of, once the listed one has gone', async () => {
    const route = `nats://127.0.0.1:${await freePort()}`;
    const listed = await owned(startNats({ args: ['--cluster_name', 'c', '--cluster', route] }));
    const heard = listen(natsBus(listed.url));
    await heard.is('up');
    const own = `nats://127.0.0.1:${await freePort()}`;
    const args = ['--cluster_name', 'c', '--cluster', own, '--routes', route];
    const other = natsBus((await owned(startNats({ args }))).url);
    await until(async () => {
      await other.publish('joined');
      return heard.texts.includes('joined');
    });

    await listed.kill();
    await until(() => heard.states.join() === 'up,down,up');
    await other.publish('moved');
    await until(() => heard.texts.includes('moved'));
  });

  it('uses every part of an address, or refuses it', async () => {
    const { port } = await owned(startNats({ args: ['--user', 'app', '--pass', 'p@ss'] }));
    await listen(natsBus(`nats://app:p%40ss@127.0.0.1:${port}`)).is('up');
    await listen(natsBus(`tls://app:p%40ss@127.0.0.1:${port}`)).is('down');
    for (const rest of ['/shop', '?subject=shop']) {
      expect(() => natsBus(`nats://127.0.0.1:${port}${rest}`)).toThrow('no path or query');
    }
  });

  it('uses whichever server answers', async () => {
    const frozen = await openLink(server.port);
    frozen.freeze();
    const servers = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${frozen.port}`, server.url];
    const heard = listen(natsBus({ servers }));
    await heard.is('up');
    expect(heard.states).toEqual(['up']);
  });

  it.each(CLIENTS)(
    "reports even a short gap in the user's nats.js %i connection, and leaves it open",
    async (_, connect) => {
      const connection = await connect({ servers: server.url, reconnectTimeWait: 10 });
      onTestFinished(() => connection.close());
      const bus = natsBus(connection);
      const heard = listen(bus);
      await heard.is('up');
      await connection.reconnect();
      await until(() => heard.states.length === 3);
      await bus.publish('once');
      await heard.stop();
      await connection.flush();
      expect([heard.states, heard.texts]).toEqual([['up', 'down', 'up'], ['once']]);
    },
  );

  it('has everything dropped when a message is past max_payload', async () => {
    const small = await startConfigured('max_payload: 100');
    const bus = natsBus(small.url);
    const heard = listen(bus);
    await bus.publish('é'.repeat(51));
    await until(() => heard.texts.length > 0);
    expect(heard.notices()).toMatchObject([{ clear: true }]);
  });

  it('reports a wrong password and each missing right', async () => {
    const { url } = await startConfigured(`authorization { users = [
      { user: deaf, password: pw, permissions: { subscribe: { deny: ">" } } }
      { user: mute, password: pw, permissions: { publish: { deny: ">" } } }
    ] }`);
    const forbidden = { code: 'TIER_FORBIDDEN' };
    for (const login of [
      { user: 'deaf', pass: 'pw' },
      { user: 'mute', pass: 'wrong' },
    ]) {
      const heard = listen(natsBus({ servers: url, ...login }));
      await heard.is('down');
      expect([heard.states, heard.errors]).toMatchObject([['down'], [forbidden]]);
    }
    const mute = natsBus({ servers: url, user: 'mute', pass: 'pw' });
    await expect(mute.publish('x')).rejects.toMatchObject(forbidden);
  });

  it.each(CLIENTS)('reports what is denied on a nats.js %i connection', async (_, connect) => {
    const { url } = await startConfigured(`authorization { users = [
      { user: deaf, password: pw, permissions: { subscribe: { deny: ">" } } }
      { user: mute, password: pw, permissions: { publish: { deny: ">" } } }
    ] }`);
    const [deaf, mute] = await Promise.all(
      ['deaf', 'mute'].map((user) => connect({ servers: url, user, pass: 'pw' })),
    );
    onTestFinished(() => Promise.all([deaf.close(), mute.close()]));
    const forbidden = { code: 'TIER_FORBIDDEN' };
    await expect(natsBus(mute).publish('x')).rejects.toMatchObject(forbidden);
    const heard = listen(natsBus(deaf));
    await heard.is('down');
    expect(heard.errors).toMatchObject([forbidden]);
  });

  it('lets the process exit if its cache is never used', async () => {
    const script = new URL('./unused.ts', import.meta.url);
    expect(await runScript(script, [server.url])).toMatchObject({ code: 0, stderr: '' });
  });

  it.each([
    ['read', (cache) => cache.get('k')],
    ['write', (cache) => cache.del('k')],
  ])("subscribes at its cache's first %s", async (_name, call) => {
    const cache = createCache({ bus: natsBus(server.url) });
    onTestFinished(() => cache.disconnect());
    await call(cache);
    await until(() => cache.health().bus.state === 'up');
    expect(cache.health().status).toBe('up');
  });
});

describe('natsBus given bad input', () => {
  it.each([
    ['host', { subject: 'a.*' }],
    ['host', { subject: 'a b\r\nPUB' }],
    ['host', { subjct: 'a' }],
    [{ servers: [] }, {}],
    [{ servers: 'host', subject: 'a' }, {}],
    ['nats://user:secret@host:port', {}],
    [undefined, {}],
  ])('refuses %j with %j', (target, options) => {
    const message = expect.not.stringContaining('secret');
    expect(() => natsBus(target, options)).toThrow(
      expect.objectContaining({ name: 'ArgumentError', message }),
    );
  });
});
