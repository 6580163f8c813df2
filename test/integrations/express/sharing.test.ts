import { AsyncLocalStorage } from 'node:async_hooks';
import i18next from 'i18next';
import { handle, LanguageDetector } from 'i18next-http-middleware';
import { describe, expect, it } from 'vitest';
import { createCache } from '../../../src/index.js';
import { CREDENTIAL_HEADERS, cacheResponse } from '../../../src/integrations/express/index.js';
import { deferred, until } from '../../support/async.js';
import { serve, times, VERSIONS } from './harness.js';

describe.each(VERSIONS)('who shares a response on %s', (_, express) => {
  /** `verdicts` sends each request in turn: a path, or the headers for `/`. */
  async function route(options) {
    const site = await serve(express);
    site.app.use(cacheResponse(site.cache, options), (req, res) => res.send(req.url));
    const verdicts = async (...requests) => {
      const found = [];
      for (const each of requests) {
        found.push(
          (await (typeof each === 'string' ? site.send(each) : site.send('/', each))).cache,
        );
      }
      return found.join(' ');
    };
    return { ...site, verdicts };
  }

  it('treats API keys and tokens as credentials', async () => {
    const keys = [{ 'X-API-Key': 'a' }, { 'X-Auth-Token': 'a' }, { 'Api-Key': '' }];
    expect(await (await route({})).verdicts({}, ...keys)).toBe('MISS BYPASS BYPASS BYPASS');
    expect(await (await route({ public: true })).verdicts(...keys)).toBe('MISS HIT HIT');
  });

  it('takes a list of credential headers, and keeps Authorization and Cookie on it', async () => {
    const requests = [
      { 'x-user': '1' },
      { 'x-api-key': '1' },
      { authorization: '1' },
      { cookie: 'a' },
    ];
    const replaced = await route({ credentialHeaders: ['X-User'] });
    expect(await replaced.verdicts(...requests)).toBe('BYPASS MISS BYPASS BYPASS');
    const extended = await route({ credentialHeaders: [...CREDENTIAL_HEADERS, 'X-User'] });
    expect(await extended.verdicts(...requests)).toBe('BYPASS BYPASS BYPASS BYPASS');
  });

  it('ignores the query parameters that it is told to, and still checks credentials', async () => {
    const { verdicts, send } = await route({ ignoreQuery: ['utm_*', 'gclid', /^_/g] });
    expect(await verdicts('/?a=1', '/?utm_x=1&a=1&gclid', '/?a=1&_t=1&_u=2')).toBe('MISS HIT HIT');
    expect(await verdicts('/?a=2', '/?a=1&gclid2=1', '/?%75tm_x=1', '/')).toBe(
      'MISS MISS MISS HIT',
    );
    expect((await send('/?a=1', { authorization: 'x' })).cache).toBe('BYPASS');
    expect(await (await route({ ignoreQuery: true })).verdicts('/?a', '/?b')).toBe('MISS HIT');
  });

  it('does not merge a URL whose parameters the handler cannot see', async () => {
    const { verdicts } = await route({ ignoreQuery: ['u'] });
    expect(await verdicts(`/?${'u&'.repeat(1000)}id=1`, '/?u=#&id=1', '/?id=1')).toBe(
      'MISS MISS MISS',
    );
  });

  it('sorts the query, but not the parts of one value', async () => {
    const { verdicts } = await route({ sortQuery: true });
    expect(await verdicts('/?a=1&b=2', '/?b=2&a=1')).toBe('MISS HIT');
    expect(await verdicts('/?a=1&a=2', '/?a=2&a=1', '/?a=2&%61=1')).toBe('MISS MISS MISS');
    expect(await verdicts('/?s[x]=1&s[y]=1', '/?s[y]=1&s[x]=1')).toBe('MISS MISS');
  });

  it('ignores the cookies that it is told to, and no others', async () => {
    const { verdicts } = await route({ ignoreCookies: ['_ga*', 'theme'] });
    const cookies = ['_ga=1', '_ga_X=2; theme=a=b;', '_ga=1; sid=1', 'sid=_ga', 'token'];
    const requests = cookies.map((cookie) => ({ cookie }));
    expect(await verdicts(...requests)).toBe('MISS HIT BYPASS BYPASS BYPASS');
    const all = await route({ ignoreCookies: true });
    expect(await all.verdicts({ cookie: 'sid=1' }, { authorization: '1' })).toBe('MISS BYPASS');
  });

  it('keeps a response for each value of the headers in vary, and says so', async () => {
    const { verdicts, send } = await route({ vary: ['X-Tenant'] });
    const [a, b] = [{ 'x-tenant': 'a' }, { 'x-tenant': 'b' }];
    expect(await verdicts(a, b, {}, a, b, {})).toBe('MISS MISS MISS HIT HIT HIT');
    expect(await verdicts({ ...a, cookie: 'sid=1' })).toBe('BYPASS');
    expect((await send('/', a)).headers.vary).toBe('x-tenant');
  });

  it.each([{}, { key: () => 'page' }])('serves each language of i18next, with %j', async (own) => {
    const { app, cache, send } = await serve(express);
    const i18n = i18next.createInstance().use(LanguageDetector);
    const resources = {
      en: { translation: { hi: 'Hello' } },
      de: { translation: { hi: 'Hallo' } },
    };
    await i18n.init({ resources, fallbackLng: 'en', supportedLngs: ['en', 'de'] });
    app.use(handle(i18n)).get('/', cacheResponse(cache, own), (req, res) => res.send(req.t('hi')));
    const ask = (language) => send('/', { 'accept-language': language });
    expect(await ask('de')).toMatchObject({ cache: 'MISS', text: 'Hallo' });
    expect(await ask('en')).toMatchObject({ cache: 'MISS', text: 'Hello' });
    expect(await ask('de,en;q=0.5')).toMatchObject({ cache: 'HIT', text: 'Hallo' });
    expect(await ask('en')).toMatchObject({ cache: 'HIT', headers: { 'content-language': 'en' } });
  });

  it('leaves only its own ephemeral loopback port out of the key', async () => {
    const { cache, send } = await route({});
    const hosts = ['shop.test', 'shop.test:40000', '127.0.0.1:3000', 'localhost:3000'];
    await send('/');
    for (const host of hosts) await send('/', { host });
    const keys = [];
    for await (const key of cache.keys()) keys.push(key);
    const expected = [...hosts, '127.0.0.1:0'].map((host) => `http:v1:url:http://${host}/`);
    expect(keys.sort()).toEqual(expected.sort());
  });

  it("runs a queued handler in its own request's async context", async () => {
    const { app, cache, send } = await serve(express);
    const tenant = new AsyncLocalStorage();
    const gate = deferred();
    let arrived = 0;
    app.use((req, _res, next) => {
      arrived++;
      tenant.run(req.path, next);
    });
    app.use(cacheResponse(cache, { concurrency: 1 }), (_req, res) => {
      gate.promise.then(() => res.send(tenant.getStore()));
    });
    const paths = times(5, (index) => `/${index}`);
    const answers = Promise.all(paths.map(async (path) => (await send(path)).text));
    await until(() => arrived === paths.length);
    gate.resolve();
    expect(await answers).toEqual(paths);
  });
});

it.each([
  [{ ignoreQuery: 'utm_*' }, 'ignoreQuery must be true or an array of names'],
  [{ ignoreQuery: ['*_id'] }, 'Each of ignoreQuery must be a name, a prefix'],
  [{ ignoreCookies: [1] }, 'Each of ignoreCookies'],
  [{ sortQuery: 'yes' }, 'sortQuery must be true or false'],
  [{ vary: 'Accept' }, 'vary must be an array of header names'],
  [{ vary: ['Accept, Origin'] }, "Each of vary must be one header's name"],
  [{ vary: ['*'] }, 'Each of vary'],
  [{ credentialHeaders: [''] }, 'Each of credentialHeaders'],
  [{ ttl: 'headers', sliding: '1h' }, "sliding must be left out when ttl is 'headers'"],
])('refuses %j at once', (options, message) => {
  expect(() => cacheResponse(createCache(), options)).toThrow(message);
});
