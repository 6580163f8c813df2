import { Keyv } from 'keyv';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../src/index.js';
import { startLink } from '../support/link.js';
import type { Server } from '../support/servers.js';
import { compareOn } from './differential.js';
import { load } from './packages.js';
import { mysqlUri, startDynalite, startMariadb } from './servers.js';

describe('MariaDB', () => {
  const { KeyvMysql } = load('@keyv/mysql');
  let server: Server;
  beforeAll(async () => {
    server = await startMariadb();
  });
  afterAll(() => server.stop());
  const open = (port, table, options) =>
    new Keyv({ store: new KeyvMysql({ uri: mysqlUri(port), table }), ...options });

  compareOn('@keyv/mysql', { lists: true }, () => open(server.port, 'prefixed'));
  // Its `clear` looks for the prefix all the same.
  compareOn('@keyv/mysql without a key prefix', { lists: true, bothFail: ['clear'] }, () =>
    open(server.port, 'bare', { useKeyPrefix: false }),
  );

  it('stores, finds and deletes 300 keys at once over a 20 ms round trip', async () => {
    const link = await startLink(server.port, { roundTrip: 20 });
    const keyv = open(link.port, 'distant');
    const cache = createCache({ stores: [keyv] });
    onTestFinished(() => cache.disconnect().then(() => link.stop()));
    const problems = [];
    for (const event of ['error', 'tierDown']) cache.on(event, (each) => problems.push(each));
    const rows = async () => (await keyv.store.query('SELECT id FROM distant')).length;
    const keys = Array.from({ length: 300 }, (_, at) => `k${at}`);
    await cache.ready();

    await Promise.all(keys.map((key) => cache.set(key, key)));
    await cache.flush();
    expect(await rows()).toBe(300);
    expect(await Promise.all(keys.map((key) => cache.get(key)))).toEqual(keys);
    await cache.deleteByPrefix('k');
    expect([await rows(), problems]).toEqual([0, []]);
  });
});

describe('dynalite', () => {
  let server: Awaited<ReturnType<typeof startDynalite>>;
  beforeAll(async () => {
    server = await startDynalite();
  });
  afterAll(() => server.stop());

  compareOn(
    '@keyv/dynamo',
    { lists: false, originalFails: ['mget'] },
    () => new Keyv({ store: new (load('@keyv/dynamo').KeyvDynamo)(server.options) }),
  );
});
