import { Global, Inject, Injectable, Module } from '@nestjs/common';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { CACHE_MANAGER, CacheModule } from '../../../src/integrations/nestjs/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { settle } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { bootContext } from './application.js';

/** A queue's worker is closed in the same phase as the cache, and waits for the job that is running. */
@Injectable()
class Worker {
  deleted;
  constructor(@Inject(CACHE_MANAGER) readonly cache) {}

  async onApplicationShutdown() {
    await settle();
    this.deleted = await this.cache.del('k');
  }
}

function moduleOf(metadata, isGlobal = false) {
  @Module(metadata)
  class Feature {}
  if (isGlobal) Global()(Feature);
  return Feature;
}

const LAYOUTS = {
  'in the root module': (cache) => ({ imports: [cache()], providers: [Worker] }),
  'in a module that imports the cache': (cache) => ({
    imports: [moduleOf({ imports: [cache()], providers: [Worker] })],
  }),
  'two modules deep, with a global cache': (cache) => ({
    imports: [cache(true), moduleOf({ imports: [moduleOf({ providers: [Worker] })] })],
  }),
  'in a global module': (cache) => ({
    imports: [moduleOf({ providers: [Worker] }, true), cache(true)],
  }),
};

describeWith('redis-server', 'app.close()', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  it.each(Object.keys(LAYOUTS))('carries out the last delete of a worker %s', async (layout) => {
    const cache = (isGlobal = false) =>
      CacheModule.register({ isGlobal, stores: [redisStore(server.url)], storeTimeout: 5000 });
    const app = await bootContext(LAYOUTS[layout](cache));
    const worker = app.get(Worker);
    await worker.cache.set('k', 'old');
    await app.close();
    expect([worker.deleted, await server.command('DBSIZE')]).toEqual([true, 0]);
  });
});
