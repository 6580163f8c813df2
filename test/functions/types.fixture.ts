// Compiled by types.test.ts, and never run.
import { expectTypeOf } from 'vitest';
import { type Cache, cached, cacheOf, createCache, type RawEntry } from '../../src/index.js';

interface User {
  id: number;
  name: string;
}
declare const user: User;
const cache = createCache();

const find = cache.memoize(async (_id: number, _full?: boolean) => user, {
  name: 'user',
  key: (id) => id.toFixed(),
  tags: (id) => [id.toFixed()],
  ttl: (found) => found.id,
});
expectTypeOf(find).toExtend<(id: number, full?: boolean) => Promise<User>>();
expectTypeOf(find.prime).parameters.toEqualTypeOf<[User, number, boolean?]>();
// @ts-expect-error: the id is a number
void find.invalidate('1');
// @ts-expect-error: the key function takes what the function takes
cache.memoize((id: number) => id, { name: 'x', key: (id: string) => id });
expectTypeOf(cache.memoize(() => 1, { name: 'x', raw: true })()).toEqualTypeOf<
  Promise<RawEntry<number>>
>();

function greet(this: User, word: string) {
  return word + this.name;
}
const greeter = { ...user, greet: cache.memoize(greet, { name: 'x', instanceKey: (u) => u.id }) };
expectTypeOf(greeter.greet('hi')).toEqualTypeOf<Promise<string>>();
// @ts-expect-error: it needs a User as `this`
void greeter.greet.call({}, 'hi');

const rows = cache.loader(async (_ids: number[]) => [user], { name: 'x', idOf: (row) => row.id });
expectTypeOf(rows.get(1)).toEqualTypeOf<Promise<User | undefined>>();
const mapped = cache.loader((_ids: readonly string[]) => new Map<string, User[] | Error>(), {
  name: 'x',
});
expectTypeOf(mapped.get('1')).toEqualTypeOf<Promise<User[] | undefined>>();
const mixed = cache.loader(async (_ids: number[]) => [user, new Error('x'), null], { name: 'x' });
expectTypeOf(mixed.get(1)).toEqualTypeOf<Promise<User | undefined>>();
const record = cache.loader(
  async (_ids: string[], _params: { locale: string }): Promise<Record<string, User>> => ({}),
  { name: 'x', key: ({ locale }) => locale, tags: (id, { locale }) => [id, locale] },
);
expectTypeOf(record.get('1', { locale: 'en' })).toEqualTypeOf<Promise<User | undefined>>();
// @ts-expect-error: this loader needs params
void record.get('1');
const optional = cache.loader(async (_ids: number[], _locale?: string) => [user], { name: 'x' });
void [optional.get(1), optional.get(1, 'en')];

declare class ObjectId {
  toHexString(): string;
}
const documents = cache.loader(async (ids: ObjectId[]) => ids.map((_id) => ({ _id })), {
  name: 'x',
  idText: (id) => id.toHexString(),
  idOf: (row) => row._id,
});
expectTypeOf(documents.get(new ObjectId())).toEqualTypeOf<Promise<{ _id: ObjectId } | undefined>>();
const byObject = cache.loader((ids: ObjectId[]) => new Map(ids.map((id) => [id, user])), {
  name: 'x',
  idText: String,
});
expectTypeOf(byObject.get(new ObjectId())).toEqualTypeOf<Promise<User | undefined>>();

class Users {
  readonly cache: Cache = cache;
  readonly tenant = 'a';

  @cached(cache)
  static async count(): Promise<number> {
    return 1;
  }

  @cached((users: Users) => users.cache, {
    name: 'user',
    instanceKey: (users) => users.tenant,
    tags: (id: number) => [`${id}`],
    ttl: (found: User) => found.id,
  })
  async find(_id: number, _full = false): Promise<User> {
    return user;
  }

  @cached(cache.namespace('n'), { ttl: '1m', key: (id: number) => id })
  async rename(id: number, _name: string): Promise<void> {
    await cacheOf(this, 'find').invalidate(id);
    await cacheOf(this, 'find').prime(user, id, true);
    // @ts-expect-error: the id is a number
    await cacheOf(this, 'find').invalidate('1');
  }

  // @ts-expect-error: a cached method returns a promise
  @cached(cache)
  sync(): number {
    return 1;
  }
}
expectTypeOf(cacheOf(Users, 'count').refresh()).toEqualTypeOf<Promise<number>>();
// @ts-expect-error: there is no such method
cacheOf(new Users(), 'nothing');
