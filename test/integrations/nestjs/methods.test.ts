import { Controller, Get, Header, Injectable, Param, Scope, SetMetadata } from '@nestjs/common';
import { describe, expect, it } from 'vitest';
import { cacheOf } from '../../../src/index.js';
import {
  Cache,
  Cacheable,
  CacheEvict,
  CacheModule,
  getCacheToken,
} from '../../../src/integrations/nestjs/index.js';
import { deferred, until } from '../../support/async.js';
import { boot, bootContext, PLATFORMS } from './application.js';

@Injectable()
class Users {
  reads = 0;
  gate = Promise.resolve();

  @Cacheable({ name: 'user', ttl: '1m', tags: (id) => [`user:${id}`] })
  async find(id: number) {
    const read = ++this.reads;
    await this.gate;
    return `${id} at read ${read}`;
  }

  @Cacheable({ cache: 'other', key: (query) => query.text })
  async search(query: { text: string; trace: number }) {
    return query.trace;
  }
}

@Injectable()
class Writer {
  @CacheEvict({ name: 'user' }) async touch(_id: number) {
    return 'done';
  }
  @CacheEvict({ name: 'user', key: (user) => user.id }) async remove(user) {
    user.id = undefined;
  }
  @CacheEvict({ tags: (id) => [`user:${id}`] }) async byTag(_id: number) {}
  @CacheEvict({ name: 'user', all: true }) async importAll() {}
  @CacheEvict({ name: 'user' }) async fail(_id: number) {
    throw new Error('not written');
  }
}

const bootWith = (...providers) =>
  bootContext({
    imports: [CacheModule.register(), CacheModule.register({ name: 'other' })],
    providers,
  });

describe('@Cacheable', () => {
  it('runs a method once per arguments, in the cache of its own application', async () => {
    const [one, two] = [await bootWith(Users), await bootWith(Users)];
    const users = one.get(Users);
    await Promise.all([users.find(1), users.find(1), users.find(2)]);
    expect([await users.find(1), users.reads]).toEqual(['1 at read 1', 2]);
    expect(await one.get(Cache).ttl('user:1')).toBeGreaterThan(Date.now());
    expect(await two.get(Users).find(2)).toBe('2 at read 1');

    await cacheOf(users, 'find').invalidate(1);
    expect(await users.find(1)).toBe('1 at read 3');
  });

  it('takes a named cache and a key', async () => {
    const app = await bootWith(Users);
    await app.get(Users).search({ text: 'a', trace: 1 });
    expect(await app.get(Users).search({ text: 'a', trace: 2 })).toBe(1);
    expect(await app.get(getCacheToken('other')).get('Users.search:"a"')).toBe(1);
  });

  it("never gives one instance another's results, unless instanceKey says that they match", async () => {
    @Injectable({ scope: Scope.TRANSIENT })
    class Profile {
      tenant = '';
      runs = 0;
      @Cacheable() async unkeyed() {
        return this.tenant;
      }
      @Cacheable({ name: 'keyed', instanceKey: (self) => self.tenant }) async keyed() {
        return `${this.tenant}${++this.runs}`;
      }
      @CacheEvict({ name: 'keyed', instanceKey: (self) => self.tenant }) async save() {}
    }
    const app = await bootWith(Profile);
    const of = async (tenant) => Object.assign(await app.resolve(Profile), { tenant });
    const [a, b, alsoA] = [await of('a'), await of('b'), await of('a')];
    await a.unkeyed();
    await expect(b.unkeyed()).rejects.toThrow(/instanceKey/);
    expect([await a.keyed(), await b.keyed(), await alsoA.keyed(), alsoA.runs]).toEqual([
      'a1',
      'b1',
      'a1',
      0,
    ]);
    await alsoA.save();
    expect([await a.keyed(), await b.keyed()]).toEqual(['a2', 'b1']);
  });

  it('refuses two methods under one name, and an instance that Nest did not make', async () => {
    @Injectable()
    class Orders {
      @Cacheable({ name: 'user' }) async find(_id: number) {}
    }
    const app = await bootWith(Users, Orders);
    await app.get(Users).find(1);
    await expect(app.get(Orders).find(1)).rejects.toThrow(/Two methods .* "user"/);
    await expect(new Users().find(1)).rejects.toThrow(/This Users has no cache/);
  });

  it.each(PLATFORMS)('keeps the metadata of decorators on either side, on %s', async (platform) => {
    let runs = 0;
    @Controller()
    class Routes {
      @Header('X-Above', 'yes')
      @Cacheable()
      @CacheEvict({ tags: ['unrelated'] })
      @Get(':id')
      @SetMetadata('role', 'admin')
      async find(@Param('id') id: string) {
        return `${id} ${++runs}`;
      }
    }
    const { get } = await boot(platform, {
      imports: [CacheModule.register()],
      controllers: [Routes],
    });
    await get('/a');
    expect(await get('/a')).toMatchObject({ text: 'a 1', headers: { 'x-above': 'yes' } });
    const { find } = Routes.prototype;
    expect([find.name, find.length, Reflect.getMetadata('role', find)]).toEqual([
      'find',
      1,
      'admin',
    ]);
  });
});

describe('@CacheEvict', () => {
  it.each([
    ['its arguments', (writer) => writer.touch(1), [false, true]],
    ['a key read before the method erases it', (writer) => writer.remove({ id: 1 }), [false, true]],
    ['a tag', (writer) => writer.byTag(1), [false, true]],
    ['a whole name', (writer) => writer.importAll(), [false, false]],
    ['nothing if the method fails', (writer) => writer.fail(1).catch(String), [true, true]],
  ])('goes by %s', async (_, write, kept) => {
    const app = await bootWith(Users, Writer);
    await Promise.all([
      app.get(Users).find(1),
      app.get(Users).find(2),
      app.get(Cache).set('else', 1),
    ]);
    await write(app.get(Writer));
    expect(await app.get(Cache).mhas(['user:1', 'user:2', 'else'])).toEqual([...kept, true]);
  });

  it('keeps a read that began before the write from being stored', async () => {
    const app = await bootWith(Users, Writer);
    const gate = deferred<void>();
    const users = Object.assign(app.get(Users), { gate: gate.promise });
    const early = users.find(1);
    await until(() => users.reads === 1);
    expect(await app.get(Writer).touch(1)).toBe('done');
    gate.resolve();
    expect([await early, await users.find(1)]).toEqual(['1 at read 1', '1 at read 2']);
  });
});

it.each([
  [() => Cacheable({ tll: 5 }), /Did you mean "ttl"/],
  [() => Cacheable()(Users, 'find', { value: () => {} }), /an instance method/],
  [() => CacheEvict({}), /name of @CacheEvict/],
  [() => CacheEvict({ tags: ['a'], all: true }), /name of @CacheEvict/],
  [() => CacheEvict({ name: 'a', all: true, key: String }), /all or a key/],
  [() => CacheEvict({ tags: 'a' }), /array of strings/],
])('refuses a bad decorator where it is written: %#', (decorate, message) => {
  expect(decorate).toThrow(message);
});
