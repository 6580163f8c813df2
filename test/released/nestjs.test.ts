import { ClassSerializerInterceptor, Controller, Get, UseInterceptors } from '@nestjs/common';
import { Exclude } from 'class-transformer';
import { Keyv } from 'keyv';
import { describe, expect, it } from 'vitest';
import * as current from '../../src/integrations/nestjs/index.js';
import { boot, PLATFORMS } from '../integrations/nestjs/application.js';
import { importReleased, RELEASES } from './build.js';

class User {
  @Exclude() password = 'secret';
  born = new Date(0);
  from: string;
  constructor(from: string) {
    this.from = from;
  }
}

const CASES = RELEASES.flatMap((release) =>
  PLATFORMS.map((platform) => [release, platform] as const),
);

describe.each(CASES)("the NestJS interceptor of %s and today's, on %s", (release, platform) => {
  it("serve each other's entries, and a delete drops either", async () => {
    const released = await importReleased<typeof current>(release, 'nestjs');
    const store = new Map();
    const start = async (name: string, { CacheInterceptor, CacheModule, CACHE_MANAGER }) => {
      @Controller()
      @UseInterceptors(ClassSerializerInterceptor, CacheInterceptor)
      class Routes {
        @Get(':page') route() {
          return new User(name);
        }
      }
      const imports = [CacheModule.register({ stores: new Keyv({ store }) })];
      const { app, look } = await boot(platform, { imports, controllers: [Routes] });
      return { cache: app.get(CACHE_MANAGER), ask: (path) => look(path, { host: 'shop:8080' }) };
    };
    const [before, after] = [await start('before', released), await start('after', current)];
    const body = (from: string) => JSON.stringify({ born: new Date(0), from });

    await before.ask('/old');
    await after.ask('/new');
    expect(await after.ask('/old')).toBe(`HIT ${body('before')}`);
    expect(await before.ask('/new')).toBe(`HIT ${body('after')}`);
    await before.cache.del('/new');
    expect(await after.ask('/new')).toBe(`MISS ${body('after')}`);
    await after.cache.del('/old');
    expect(await before.ask('/old')).toBe(`MISS ${body('before')}`);
  });
});
