import { KeyvMemcache } from '@keyv/memcache';
import { KeyvPostgres } from '@keyv/postgres';
import { expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../src/index.js';
import { memcachedStore } from '../../src/stores/memcached/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { until } from '../support/async.js';
import { createKeyv, Keyv } from '../support/keyv.js';
import { startLink } from '../support/link.js';
import { startMemcached, startPostgres, startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { drivers } from './sqlite/drivers.js';
import { freshPath } from './sqlite/files.js';

/** G4: the cache answers through an outage, and what it deleted meanwhile stays deleted. */
async function survive(store, begin, end) {
  const cache = createCache({ stores: [store], storeTimeout: 300 });
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  const list = ['deleted', 'kept'].map((key) => ({ key, value: 'old' }));
  await until(() => cache.mset(list, { strict: true }));

  begin();
  await cache.del('deleted');
  expect(await cache.wrap('deleted', () => 'loaded', { shouldCache: () => false })).toBe('loaded');
  await until(async () => (await cache.del('other')) && cache.health().status === 'degraded');

  await end();
  expect(await until(() => cache.get('kept'))).toBe('old');
  expect(await cache.get('deleted')).toBeUndefined();
}

const quiet = { logger: { log() {} } };

/** As docs/stores.md has it: without this listener a dropped connection ends the process. */
function postgresKeyv(at, { url }) {
  const store = new KeyvPostgres({
    uri: Object.assign(new URL(url), { host: at }).href,
    log() {
      if (this.listenerCount('error') === 0) this.on('error', () => {});
    },
  });
  return new Keyv({ store });
}

const remote = [
  ['postgres', '@keyv/postgres', startPostgres, postgresKeyv],
  ['redis-server', '@keyv/redis', startRedis, (at) => createKeyv(`redis://${at}`)],
  ['memcached', 'memcachedStore', startMemcached, (at) => memcachedStore(at)],
  ['memcached', '@keyv/memcache', startMemcached, (at) => new Keyv(new KeyvMemcache(at, quiet))],
];

for (const [program, name, start, connect] of remote) {
  describeWith(program, `an outage of ${name}`, () => {
    it.each(['cut', 'freeze'])(
      'is survived after a %s of the link',
      { timeout: 30_000 },
      async (how) => {
        const server = await start();
        const link = await startLink(server.port);
        onTestFinished(() => Promise.all([link.stop(), server.stop()]));
        await survive(connect(`127.0.0.1:${link.port}`, server), link[how].bind(link), () =>
          link.restore(),
        );
      },
    );
  });
}

it('survives a SQLite database that another process keeps locked', async () => {
  const path = freshPath();
  const store = sqliteStore(drivers.libsql(path), { busyTimeout: 50 });
  const holder = drivers.libsql(path);
  await survive(
    store,
    () => holder.exec('BEGIN IMMEDIATE'),
    () => holder.exec('COMMIT'),
  );
}, 30_000);
