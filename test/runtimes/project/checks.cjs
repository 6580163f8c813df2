// What must work in every runtime. Each runner passes in the package as that runtime loads it.
const assert = require('node:assert');
const { AsyncLocalStorage } = require('node:async_hooks');

/** By JSON, because Jest's sandbox has prototypes of its own. */
const same = (actual, expected) => assert.equal(JSON.stringify(actual), JSON.stringify(expected));
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** A Keyv adapter that answers a moment later, or fails while `down` is set. */
function slowAdapter() {
  const map = new Map();
  const adapter = { opts: {}, down: false, on() {} };
  for (const method of ['get', 'set', 'delete', 'clear']) {
    adapter[method] = async (...args) => {
      await pause(1);
      if (adapter.down) throw new Error('down');
      return map[method](...args);
    };
  }
  return adapter;
}

function checksOf({ createCache, createRateLimiter, memoryStore }) {
  const using = (options, check) => async () => {
    const cache = createCache(options());
    await check(cache).finally(() => cache.disconnect());
  };
  const defaults = () => ({});
  return {
    'sets, wraps and deletes': using(defaults, async (cache) => {
      await cache.set('a', 1, 1000);
      const tagged = () => cache.wrap('b', () => ({}), { ttl: '1m', tags: ['t'] });
      const first = await tagged();
      assert.ok((await tagged()) === first);
      await cache.invalidateTags(['t']);
      same([await cache.get('a'), (await tagged()) === first], [1, false]);
      same([await cache.deleteByPrefix('a'), await cache.has('a')], [1, false]);
    }),

    'reads through a slow store, and outlives its failure': async () => {
      const adapter = slowAdapter();
      const cache = createCache({ stores: [memoryStore({ clone: true }), adapter] });
      cache.on('error', () => {});
      await cache.set('a', { n: 1 }, 60_000);
      await cache.stores[0].clear();
      same(await cache.mget(['a', 'b']), [{ n: 1 }, null]);
      adapter.down = true;
      for (let key = 0; key < 10; key++) same(await cache.wrap(key, () => key), key);
      adapter.down = false;
      await cache.disconnect();
    },

    'memoizes by dates and URLs': using(defaults, async (cache) => {
      let calls = 0;
      const count = cache.memoize(() => ++calls, { name: 'count' });
      const ask = (time) => count(new Date(time), new URL('http://localhost/'));
      same([await ask(1), await ask(1), await ask(2)], [1, 1, 2]);
    }),

    "runs each batch in its own callers' context": using(defaults, async (cache) => {
      const tenant = new AsyncLocalStorage();
      const fetchMany = (ids) => ids.map((id) => ({ id, tenant: tenant.getStore() }));
      const rows = cache.loader(fetchMany, { name: 'row' });
      const found = await Promise.all(
        ['a', 'b'].map((name) => tenant.run(name, () => rows.get(1, name))),
      );
      same([found[0].tenant, found[1].tenant], ['a', 'b']);
      same((await rows.getMany(Array.from({ length: 600 }, (_, id) => id))).length, 600);
    }),

    'nests loads under guards': using(
      () => ({ concurrency: 1, circuitBreaker: true, retry: { delay: 1 } }),
      async (cache) => {
        let calls = 0;
        const flaky = () => (calls++ === 0 ? Promise.reject(new Error('once')) : 'user');
        same(await cache.wrap('page', () => cache.wrap('user', flaky)), 'user');
        same(calls, 2);
      },
    ),

    'limits a rate': async () => {
      const limiter = createRateLimiter({ limit: 1, window: '1m' });
      const results = [await limiter.consume('k'), await limiter.consume('k')];
      same([results[0].allowed, results[1].allowed], [true, false]);
    },
  };
}

function redisChecksOf({ createCache, memoryStore }, { redisStore }) {
  return {
    'shares entries through Redis': async () => {
      const options = { namespace: `run-${Math.random().toString(36).slice(2)}`, compress: true };
      const open = () =>
        createCache({
          stores: [memoryStore(), redisStore(process.env.REDIS_URL, options)],
          storeTimeout: '10s',
        });
      const [one, other] = [open(), open()];
      try {
        await Promise.all([one.ready(), other.ready()]);
        await one.wrap('k', () => ({ at: new Date(5), text: 'x'.repeat(1e5) }), 60_000);
        const { at, text } = await other.get('k');
        same([at.getTime(), text.length], [5, 1e5]);
      } finally {
        await Promise.all([one.disconnect(), other.disconnect()]);
      }
    },
  };
}

/** For a runtime without a test runner. Prints a line per check, as TAP does. */
async function runAll(checks) {
  for (const [name, check] of Object.entries(checks)) {
    await check().then(
      () => console.log(`ok - ${name}`),
      (error) => console.log(`not ok - ${name}\n${error?.stack}`),
    );
  }
}

module.exports = { checksOf, redisChecksOf, runAll };
