import {
  ClassSerializerInterceptor,
  Controller,
  Get,
  SerializeOptions,
  UseInterceptors,
} from '@nestjs/common';
import { Exclude, Expose, instanceToPlain, Transform } from 'class-transformer';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { CacheInterceptor, CacheModule } from '../../../src/integrations/nestjs/index.js';
import { ResultCodec } from '../../../src/integrations/nestjs/result-codec.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { createKeyv } from '../../support/keyv.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { boot, PLATFORMS } from './application.js';

/** Each call makes the classes anew, as each process does. */
function defineRoutes(interceptors) {
  class Card {
    @Exclude() number = 'secret';
    brand = 'visa';
    toJSON() {
      return { ...this };
    }
  }
  class User {
    @Exclude() password = 'secret';
    @Expose({ groups: ['admin'] }) notes = 'secret';
    @Expose({ groups: ['public'], name: 'nick' }) name = 'ann';
    @Transform(({ value }) => value.getUTCFullYear()) born = new Date(0);
    cards = new Set([new Card()]);
    @Expose() get initial() {
      return this.name[0];
    }
  }
  @Controller()
  @UseInterceptors(...interceptors)
  @SerializeOptions({ groups: ['public'] })
  class Routes {
    @Get('users') list() {
      return { page: [new User()] };
    }
  }
  return Routes;
}

const BODY = { page: [{ nick: 'ann', born: 1970, cards: [{ brand: 'visa' }], initial: 'a' }] };

describeWith('redis-server', 'a Redis hit', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  let namespaces = 0;
  describe.each(PLATFORMS)('on %s', (platform) => {
    describe.each([
      ['redisStore', redisStore],
      ['@keyv/redis', createKeyv],
    ])('in %s', (_, openStore) => {
      it.each([
        ['inside', [CacheInterceptor, ClassSerializerInterceptor], 'HIT'],
        ['outside', [ClassSerializerInterceptor, CacheInterceptor], 'MISS'],
      ])('hides what a serializer %s the cache hides', async (_, interceptors, firstElsewhere) => {
        const namespace = `n${++namespaces}`;
        const start = () =>
          boot(platform, {
            imports: [CacheModule.register({ stores: [openStore(server.url, { namespace })] })],
            controllers: [defineRoutes(interceptors)],
          });
        const [one, two] = [await start(), await start()];
        const states = [];
        for (const { get } of [one, one, two, two]) {
          const { body, headers } = await get('/users', { host: 'shop' });
          expect(body).toEqual(BODY);
          states.push(headers['x-cache']);
        }
        expect(states).toEqual(['MISS', 'HIT', firstElsewhere, 'HIT']);
      });
    });
  });
});

describe('a stored result', () => {
  const newCodec = () => ResultCodec.of(() => {});

  it('is the same JSON as the original', () => {
    class Id {
      #hex = 'ab12';
      toJSON() {
        return this.#hex;
      }
    }
    class Row {
      self = this;
      toJSON() {
        return { id: new Id(), toJSON: 'a column' };
      }
    }
    class List extends Array {}
    const result = [
      new Row(),
      List.of(1),
      Buffer.from('a'),
      ':a',
      new URL('http://a/'),
      JSON.parse('{"__proto__":1}'),
    ];
    const codec = newCodec();
    expect(JSON.stringify(codec.decode(codec.encode(result).text))).toBe(JSON.stringify(result));
  });

  it('shows a serializer no more than the original does, whatever toJSON makes of it', () => {
    class Owner {
      @Exclude() password = 'secret';
      name = 'ann';
    }
    class Account {
      @Exclude() hash = 'secret';
      id = 1;
      owner = new Owner();
      toJSON() {
        return { id: this.id, renamed: this.hash, owner: { ...this.owner } };
      }
    }
    const codec = newCodec();
    const decoded = codec.decode(codec.encode(new Account()).text);
    expect(instanceToPlain(decoded)).toEqual({ id: 1, owner: { name: 'ann' } });
    expect(JSON.stringify(decoded)).toBe(JSON.stringify(new Account()));
  });

  it('holds nothing that toJSON leaves out, and survives a cycle that it breaks', () => {
    class Node {
      token = 'secret';
      parent = this;
      toJSON() {
        return { parent: 'root' };
      }
    }
    const codec = newCodec();
    const { text } = codec.encode(new Node());
    expect(text).not.toContain('secret');
    expect(JSON.stringify(codec.decode(text))).toBe('{"parent":"root"}');
  });

  it('is not made for a cycle, or for two classes that look alike', () => {
    const cycle = { self: {} };
    cycle.self = cycle;
    const lookAlike = () => new (class User {})();
    expect(newCodec().encode(cycle)).toBeUndefined();
    expect(newCodec().encode([lookAlike(), lookAlike()])).toBeUndefined();
  });
});
