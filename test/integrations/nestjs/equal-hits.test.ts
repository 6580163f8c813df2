import * as stock from '@nestjs/cache-manager';
import { ClassSerializerInterceptor } from '@nestjs/common';
import { Exclude, Expose, instanceToPlain, plainToInstance, Transform } from 'class-transformer';
import { Decimal } from 'decimal.js';
import { Mongoose, Types } from 'mongoose';
import { map } from 'rxjs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { CacheInterceptor } from '../../../src/integrations/nestjs/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

const ID = '507f1f77bcf86cd799439011';

const mapping = (change) => ({
  intercept: (context, next) =>
    next.handle().pipe(map((result) => change(result, context.getArgByIndex(0)))),
});

function defineModels() {
  const mongoose = new Mongoose();
  const define = (name, fields, options = {}) =>
    mongoose.model(name, new mongoose.Schema(fields, { autoCreate: false, ...options }));
  const Team = define('Team', { title: String });
  const hidePassword = (_user, { password: _, ...json }) => json;
  const User = define(
    'User',
    {
      name: String,
      password: String,
      role: { type: String, default: 'guest' },
      address: { city: String },
      pets: [{ kind: String }],
      team: { type: 'ObjectId', ref: 'Team' },
    },
    { toJSON: { transform: hidePassword } },
  );
  const team = () => Team.hydrate({ _id: ID, title: 'red' });
  const fields = { _id: ID, name: 'ann', password: 'secret', address: { city: 'Oslo' } };
  // As a query that does not select `role` gives it.
  const user = () =>
    User.hydrate({ ...fields, pets: [{ _id: ID, kind: 'cat' }] }, '-role').set('team', team());
  return { team, user };
}

/** Each makes its classes anew, as a process does, and gives a result, its reader and the body. */
const CASES = {
  'a decimal under @Transform': () => {
    class Product {
      @Transform(({ obj }) => obj.price.toFixed(2)) price = new Decimal('12.5');
    }
    return [() => new Product(), ClassSerializerInterceptor, { price: '12.50' }];
  },
  'an ObjectId and a URL in plain data': () => [
    () => ({ _id: new Types.ObjectId(ID), link: new URL('http://shop/a') }),
    mapping(({ _id, link }) => [_id.toHexString(), link.pathname]),
    [ID, '/a'],
  ],
  'a Mongoose document under a DTO': () => {
    class UserDto {
      @Expose() id: string;
      @Expose() name: string;
    }
    const toDto = (user) => plainToInstance(UserDto, user, { excludeExtraneousValues: true });
    return [defineModels().user, mapping(toDto), { id: ID, name: 'ann' }];
  },
  'Mongoose documents of two models, with their parts': () => {
    const { user, team } = defineModels();
    const read = ([one, other]) => [
      ...[one.id, one.password.length, one.role ?? 'unselected', one.address.city],
      ...[one.pets.id(ID).kind, one.team.id, one.team.title, other.toObject().title],
    ];
    const body = [ID, 6, 'unselected', 'Oslo', 'cat', ID, 'red', 'red'];
    return [() => [user(), team()], mapping(read), body];
  },
  'a new Mongoose document under @Transform': () => {
    const mongoose = new Mongoose();
    const fields = { price: 'Decimal128', labels: { type: Map, of: String }, added: Date };
    const Item = mongoose.model('Item', new mongoose.Schema(fields, { autoCreate: false }));
    const read = ({ id, price, labels, added }) => [id, `${price}`, labels.get('en'), +added];
    class Page {
      @Transform(({ obj }) => read(obj.item))
      item = new Item({ _id: ID, price: '1.50', labels: { en: 'pen' }, added: 5 });
    }
    return [() => new Page(), ClassSerializerInterceptor, { item: [ID, '1.50', 'pen', 5] }];
  },
  'a getter that reads what toJSON hides': () => {
    class Account {
      @Exclude() password = 'secret';
      @Expose() get hasPassword() {
        return this.password !== undefined;
      }
      toJSON() {
        return instanceToPlain(this);
      }
    }
    return [() => new Account(), ClassSerializerInterceptor, { hasPassword: true }];
  },
  'private fields': () => {
    class Book {
      #cents = 250;
      @Expose() get price() {
        return this.#cents / 100;
      }
    }
    return [() => new Book(), ClassSerializerInterceptor, { price: 2.5 }];
  },
};

async function verdictsOf(clients, body) {
  const verdicts = [];
  for (const { get } of clients) {
    const answer = await get('/r', { host: 'shop' });
    expect(answer.body).toEqual(body);
    verdicts.push(answer.headers['x-cache']);
  }
  return verdicts.join(' ');
}

describe.each(PLATFORMS)('a hit from memory on %s', (platform) => {
  describe.each([
    ['ours, under the reader', (reader) => [reader, CacheInterceptor]],
    ['ours, over the reader', (reader) => [CacheInterceptor, reader]],
    ["Nest's, under the reader", (reader) => [reader, stock.CacheInterceptor]],
  ])('with %s', (_, order) => {
    it.each(Object.keys(CASES))('equals the miss for %s', async (name) => {
      const [handler, reader, body] = CASES[name]();
      const app = await bootRoute(platform, handler, { interceptors: order(reader) });
      expect(await verdictsOf([app, app, app], body)).toBe('MISS HIT HIT');
    });
  });

  it('equals the miss for a bare document, whose inner state a serializer shows', async () => {
    const interceptors = [ClassSerializerInterceptor, CacheInterceptor];
    const app = await bootRoute(platform, defineModels().team, { interceptors });
    const { body } = await app.get('/r', { host: 'shop' });
    expect(body._doc.title).toBe('red');
    expect(await verdictsOf([app], body)).toBe('HIT');
  });

  it("keeps an outer interceptor's change to a document from other requests", async () => {
    const sign = mapping((user, req) => {
      user.name += req.headers.user;
      user.address.city += req.headers.user;
      if (req.headers.user === '2') user.pets.push({ kind: 'dog' });
      return [user.name, user.address.city, user.pets.length].join();
    });
    const interceptors = [sign, CacheInterceptor];
    const { look } = await bootRoute(platform, defineModels().user, { interceptors });
    const lines = [];
    for (const user of '123') lines.push(await look('/r', { user }));
    expect(lines).toEqual(['MISS ann1,Oslo1,1', 'HIT ann2,Oslo2,2', 'HIT ann3,Oslo3,1']);
  });
});

describeWith('redis-server', 'a hit from Redis', () => {
  let server;
  let namespaces = 0;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());
  const storesIn = (namespace: string) => ({ stores: [redisStore(server.url, { namespace })] });

  describe.each(PLATFORMS)('on %s', (platform) => {
    it.each(Object.keys(CASES))('equals the miss for %s', async (name) => {
      const namespace = `n${++namespaces}`;
      const start = async () => {
        const [handler, reader, body] = CASES[name]();
        const setup = { interceptors: [reader, CacheInterceptor], options: storesIn(namespace) };
        return { ...(await bootRoute(platform, handler, setup)), body };
      };
      const [one, two] = [await start(), await start()];
      expect(await verdictsOf([one, one], one.body)).toBe('MISS HIT');
      // Another key teaches the second application its classes.
      await two.get('/r?other');
      expect(await verdictsOf([two, two], two.body)).toBe('HIT HIT');
    });

    it("does not serve another process's result that no text can rebuild", async () => {
      const [handler, reader, body] = CASES['private fields']();
      const options = storesIn(`n${++namespaces}`);
      const interceptors = [reader, CacheInterceptor];
      const app = await bootRoute(platform, handler, { interceptors, options });
      expect(await verdictsOf([app, app], body)).toBe('MISS HIT');
      await app.cache.set('/r', { ...(await app.cache.get('/r')), id: 'elsewhere' });
      expect(await verdictsOf([app, app], body)).toBe('MISS HIT');
    });

    it('holds nothing that toJSON hides, if nothing else reads the result', async () => {
      const interceptors = [mapping((data) => ({ data })), CacheInterceptor];
      const options = storesIn(`n${++namespaces}`);
      const app = await bootRoute(platform, defineModels().user, { interceptors, options });
      const { body } = await app.get('/r', { host: 'shop' });
      expect(await verdictsOf([app], body)).toBe('HIT');
      const { text } = await app.cache.get('/r');
      expect(text).toContain('Oslo');
      expect(text).not.toContain('secret');
    });
  });
});
