import { join } from 'node:path';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';
import { compilerOptions } from '../../scripts/compiler-options.js';
import { until } from '../support/async.js';
import { type Instance, project, useSite } from './site.js';

it("fits Next's own types", () => {
  const file = join(project, 'contracts.mts');
  const program = ts.createProgram([file], compilerOptions('tsconfig.tools.json'));
  const errors = ts.getPreEmitDiagnostics(program, program.getSourceFile(file));
  expect(errors.map((each) => ts.flattenDiagnosticMessageText(each.messageText, '\n'))).toEqual([]);
});

describe.each(['classic', 'components'])('the %s application', (name) => {
  const site = useSite(name);
  const { origin } = site;
  const stored = (pattern: string) => site.redis.command<string[]>('KEYS', `site::${pattern}`);

  /** Waits for the record too, which Next's response does not. */
  async function revalidateFully(instance: Instance, what: { tag: string; profile?: string }) {
    const before = (await stored('next:log:*')).length;
    await instance.revalidate(what);
    await until(async () => (await stored('next:log:*')).length > before);
  }

  /** Renders the page on one instance, and brings it into the other's memory. */
  async function share(path: string) {
    await site.a.get(path);
    await until(async () => (await stored(`next:page:*${path}`)).length > 0);
    const first = await until(async () => {
      const [one, other] = [await site.a.get(path), await site.b.get(path)];
      return one.cache === 'HIT' && other.cache === 'HIT' && one.render === other.render && one;
    });
    return first as Exclude<typeof first, false>;
  }

  it('is built without a connection', () => {
    expect(site.connectionsOfBuild).toBe(0);
  });

  it('serves on one instance what the other has rendered', async () => {
    expect(await share('/item/shared')).toMatchObject({ status: 200, version: 'v1' });
    expect(origin.calls('shared')).toBe(1);
  });

  it("serves a page's segments on the other instance", async () => {
    await share('/item/parts');
    const segment = async (url: string) => {
      const headers = {
        rsc: '1',
        'next-router-prefetch': '1',
        'next-router-segment-prefetch': '/_tree',
      };
      const response = await fetch(`${url}/item/parts`, { headers });
      return { status: response.status, text: await response.text() };
    };
    const own = await segment(site.a.url);
    expect(own).toEqual({ status: 200, text: expect.stringContaining('__PAGE__') });
    expect(await segment(site.b.url)).toEqual(own);
  });

  it.each([
    ['tag', { tag: 'tag' }],
    ['path', { path: '/item/path' }],
  ])(
    "takes a revalidation by %s to the other's memory, and spares other pages",
    async (id, what) => {
      const other = await share(`/item/beside-${id}`);
      await share(`/item/${id}`);
      origin.change(id);
      await site.a.revalidate(what);
      await site.b.shows(`/item/${id}`, 'v2');
      await site.a.shows(`/item/${id}`, 'v2');
      expect(await site.b.get(`/item/beside-${id}`)).toEqual(other);
    },
  );

  it('serves a stale page while it renders it again', async () => {
    await share('/item/stale');
    origin.change('stale');
    const release = origin.hold('stale');
    await revalidateFully(site.a, { tag: 'stale', profile: 'max' });
    await until(
      async () => (await site.b.get('/item/stale')).version === 'v1' && origin.calls('stale') > 1,
    );
    expect(await site.b.get('/item/stale')).toMatchObject({ cache: 'STALE', version: 'v1' });
    release();
    await site.b.shows('/item/stale', 'v2');
    await site.a.shows('/item/stale', 'v2');
  });

  it('lets a revalidation during the render win', async () => {
    const release = origin.hold('race');
    const rendering = site.a.get('/item/race');
    await until(() => origin.calls('race') > 0);
    origin.change('race');
    await revalidateFully(site.b, { tag: 'race' });
    release();
    expect((await rendering).version).toBe('v1');
    await site.b.shows('/item/race', 'v2');
    await site.a.shows('/item/race', 'v2');
  });

  it("shares a dynamic page's data, and drops it by tag and by path", async () => {
    const pattern = name === 'classic' ? 'next:fetch:*' : 'next:function:*';
    const before = (await stored(pattern)).length;
    await site.a.get('/live/data');
    await until(async () => (await stored(pattern)).length > before);
    expect((await site.b.get('/live/data')).version).toBe('v1');
    expect(origin.calls('data')).toBe(1);
    origin.change('data');
    await site.a.revalidate({ tag: 'data', profile: 'max' });
    await site.b.shows('/live/data', 'v2');
    origin.change('data');
    await site.a.revalidate({ path: '/live/data' });
    await site.b.shows('/live/data', 'v3');
  });

  it('serves a page of the build, also after its revalidation', async () => {
    const path = name === 'classic' ? '/fixed/built' : '/item/built';
    expect(await share(path)).toMatchObject({ status: 200, version: 'v1' });
    origin.change('built');
    await site.a.revalidate({ path });
    await site.b.shows(path, 'v2');
  });

  if (name === 'classic') {
    it('keeps to dynamicParams = false', async () => {
      expect((await site.b.get('/fixed/other')).status).toBe(404);
    });

    it('leaves an Edge route working', async () => {
      expect((await site.a.get('/edge')).status).toBe(200);
    });

    it("shares a route handler's response", async () => {
      await share('/feed/news');
      origin.change('news');
      await site.a.revalidate({ tag: 'news' });
      await site.b.shows('/feed/news', 'v2');
      expect(origin.calls('news')).toBe(2);
    });

    it("shares the Pages Router's pages, and res.revalidate", async () => {
      expect(await share('/old/early')).toMatchObject({ version: 'v1' });
      origin.change('early');
      await site.a.get('/api/refresh?path=/old/early');
      await site.b.shows('/old/early', 'v2');
    });

    it("serves the Pages Router's redirects, missing pages and fallbacks", async () => {
      for (const instance of [site.a, site.b, site.a]) {
        expect((await instance.get('/old/moved')).status).toBe(307);
        expect((await instance.get('/old/none')).status).toBe(404);
        expect((await instance.get('/shell/any')).status).toBe(200);
      }
    });
  }

  it('gives every key an expiry', async () => {
    const keys = await stored('*');
    const lives = await Promise.all(keys.map((key) => site.redis.command('PTTL', key)));
    expect(keys.length).toBeGreaterThan(0);
    expect(lives).not.toContain(-1);
  });

  it('keeps serving with Redis frozen, and passes on a revalidation from that time', async () => {
    const cached = await share('/item/frozen');
    site.redis.freeze();
    try {
      for (const instance of [site.a, site.b]) {
        expect(await instance.get('/item/frozen')).toEqual(cached);
      }
      const unseen = await Promise.all([site.a.get('/item/new'), site.b.get('/item/new')]);
      expect(unseen).toMatchObject([{ version: 'v1' }, { version: 'v1' }]);
      origin.change('frozen');
      await site.a.revalidate({ tag: 'frozen' });
      await site.a.shows('/item/frozen', 'v2');
    } finally {
      site.redis.thaw();
    }
    await site.b.shows('/item/frozen', 'v2');
  });

  it('has logged no error', () => {
    expect(site.a.log + site.b.log).not.toMatch(
      /unhandled|invariant|Failed to|Date\.now|TypeError/i,
    );
  });
});
