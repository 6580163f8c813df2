import { Readable } from 'node:stream';
import {
  Controller,
  Get,
  Header,
  HttpCode,
  Injectable,
  Res,
  Sse,
  StreamableFile,
  UseInterceptors,
  Version,
  VersioningType,
} from '@nestjs/common';
import { of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import {
  CacheInterceptor,
  CacheKey,
  CacheModule,
  CachePolicy,
} from '../../../src/integrations/nestjs/index.js';
import { deferred, until } from '../../support/async.js';
import { boot, PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each([{ authorization: 'Bearer a' }, { cookie: 'id=a' }])(
    'a request with %j',
    (headers) => {
      it('neither reads nor fills the cache', async () => {
        const { look } = await bootRoute(platform);
        expect([await look('/r', headers), await look('/r'), await look('/r', headers)]).toEqual([
          'none 1',
          'MISS 2',
          'none 3',
        ]);
      });

      it('still does not when trackBy only passes the URL on', async () => {
        @Injectable()
        class Passing extends CacheInterceptor {
          trackBy = (context) => context.getArgByIndex(0).url;
        }
        const { look } = await bootRoute(platform, undefined, { interceptors: [Passing] });
        expect([await look('/r'), await look('/r', headers)]).toEqual(['MISS 1', 'none 2']);
      });

      it.each([
        ['a key', CacheKey('own')],
        ['a public route', CachePolicy({ public: true })],
      ])('does with %s', async (_, decorator) => {
        const { look } = await bootRoute(platform, undefined, { decorators: [decorator] });
        expect([await look('/r', headers), await look('/r')]).toEqual(['MISS 1', 'HIT 1']);
      });
    },
  );

  it.each([
    ['a cookie', (req) => req.res.header('Set-Cookie', 'id=1')],
    ['private', (req) => req.res.header('Cache-Control', 'max-age=5, Private')],
    ['no-store', (req) => req.res.header('Cache-Control', 'no-store')],
    ['Vary: *', (req) => req.res.header('Vary', '*')],
    ['a status of its own', (req) => req.res.status(202)],
  ])('neither stores an answer with %s nor hands it to waiters', async (_, mark) => {
    const gate = deferred<void>();
    const { look, cache } = await bootRoute(platform, async (_run, req) => {
      await gate.promise;
      mark(req);
      return req.headers['x-name'];
    });
    const answers = ['a', 'b', 'c'].map((name) => look('/r', { 'x-name': name }));
    await until(() => cache.stats().coalesced === 2);
    gate.resolve();
    expect(await Promise.all(answers)).toEqual(['MISS a', 'MISS b', 'MISS c']);
    expect(await cache.has('/r')).toBe(false);
  });

  it.each([
    [Header('Cache-Control', 'private'), 'MISS 2'],
    [HttpCode(206), 'none 2'],
  ])('heeds what decorators say of the response: %#', async (decorator, second) => {
    const { look } = await bootRoute(platform, undefined, { decorators: [decorator] });
    await look('/r');
    expect(await look('/r')).toBe(second);
  });

  it.each([
    ['host', []],
    ['accept-language', [Header('Vary', 'Accept-Language')]],
  ])(
    'keeps an answer per %s, among waiters too, and drops all with the key',
    async (name, decorators) => {
      const gate = deferred<void>();
      const handler = (_run, req) => gate.promise.then(() => req.headers[name]);
      const { look, cache, runs } = await bootRoute(platform, handler, { decorators });
      const as = (value: string) => look('/r', { [name]: value });
      const answers = ['de', 'fr', 'de', 'fr'].map(as);
      await until(() => cache.stats().coalesced === 3);
      gate.resolve();
      expect((await Promise.all(answers)).map((line) => line.slice(-2))).toEqual([
        'de',
        'fr',
        'de',
        'fr',
      ]);
      expect([await as('de'), await as('fr'), runs()]).toEqual(['HIT de', 'HIT fr', 2]);

      await cache.del('/r');
      expect([await as('de'), await as('fr')]).toEqual(['MISS de', 'MISS fr']);
    },
  );

  it('keeps apart the versions that a header chooses', async () => {
    @Controller()
    @UseInterceptors(CacheInterceptor)
    class Routes {
      @Get('r') @Version('1') first() {
        return 'one';
      }
      @Get('r') @Version('2') second() {
        return 'two';
      }
    }
    const { look } = await boot(
      platform,
      { imports: [CacheModule.register()], controllers: [Routes] },
      (app) => app.enableVersioning({ type: VersioningType.HEADER, header: 'v' }),
    );
    const lines = [];
    for (const v of '1212') lines.push(await look('/r', { v }));
    expect(lines).toEqual(['MISS one', 'MISS two', 'HIT one', 'HIT two']);
  });

  it('gives each request a stream of its own', async () => {
    const gate = deferred<void>();
    const file = (run) =>
      new StreamableFile(Readable.from([`file ${run}`]), { type: 'text/plain' });
    const { look, cache } = await bootRoute(platform, (run) => gate.promise.then(() => file(run)));
    const answers = [look('/r'), look('/r')];
    await until(() => cache.stats().coalesced === 1);
    gate.resolve();
    expect((await Promise.all(answers)).sort()).toEqual(['MISS file 1', 'MISS file 2']);
    expect(await cache.has('/r')).toBe(false);
  });

  it('leaves @Sse and @Res routes alone, inherited ones too', async () => {
    let runs = 0;
    class Base {
      @Get('own') own(@Res() res) {
        res.send(`${++runs}`);
        return 'not the answer';
      }
    }
    @Controller()
    @UseInterceptors(CacheInterceptor)
    class Routes extends Base {
      @Get('through') through(@Res({ passthrough: true }) res) {
        res.header('X-Run', `${++runs}`);
        return runs;
      }
      @Sse('events') events() {
        return of({ data: `event ${++runs}` });
      }
    }
    const { look } = await boot(platform, {
      imports: [CacheModule.register()],
      controllers: [Routes],
    });
    const lines = [];
    for (const path of ['/own', '/through', '/events'])
      lines.push(await look(path), await look(path));
    expect(lines.slice(0, 4)).toEqual(['none 1', 'none 2', 'none 3', 'none 4']);
    expect(lines[5]).toMatch(/^none .*data: event 6/s);
  });
});
