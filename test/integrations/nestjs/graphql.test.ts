import { ApolloDriver } from '@nestjs/apollo';
import { Args, GraphQLModule, Mutation, Query, Resolver } from '@nestjs/graphql';
import { expect, it } from 'vitest';
import { Cacheable, CacheEvict, CacheModule } from '../../../src/integrations/nestjs/index.js';
import { boot } from './application.js';

const typeDefs = `
  type Query { total: Int, wrapped: Int, named(name: String): String }
  type Mutation { reset: Boolean }
`;

function Logged(_prototype, _property, descriptor) {
  const body = descriptor.value;
  descriptor.value = function (...args) {
    return body.apply(this, args);
  };
}

it('caches and evicts on GraphQL resolvers, with or without parameters', async () => {
  let runs = 0;
  @Resolver()
  class Totals {
    @Query('total') @Cacheable({ name: 'total' }) async total() {
      return ++runs;
    }
    @Cacheable() @Query('wrapped') @Logged async wrapped() {
      return ++runs;
    }
    @Query('named') @Cacheable() async named(@Args('name') name: string) {
      return `${name} ${++runs}`;
    }
    @Mutation('reset') @CacheEvict({ name: 'total' }) async reset() {
      return true;
    }
  }
  const { send } = await boot('express', {
    imports: [CacheModule.register(), GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs })],
    providers: [Totals],
  });
  const ask = async (query: string) => (await send('post', '/graphql').send({ query })).body;

  for (const [query, data] of [
    ['{ total }', { total: 1 }],
    ['{ wrapped }', { wrapped: 2 }],
    ['{ named(name: "a") }', { named: 'a 3' }],
    ['{ total wrapped named(name: "a") }', { total: 1, wrapped: 2, named: 'a 3' }],
    ['{ named(name: "b") }', { named: 'b 4' }],
    ['mutation { reset }', { reset: true }],
    ['{ total }', { total: 5 }],
  ] as const) {
    expect(await ask(query)).toEqual({ data });
  }
});

it('still keys a method by its rest and default parameters', async () => {
  class Sums {
    @Cacheable() async rest(...numbers: number[]) {
      return numbers.join();
    }
    @Cacheable() async optional(number = 1) {
      return number;
    }
  }
  const { app } = await boot('express', { imports: [CacheModule.register()], providers: [Sums] });
  const sums = app.get(Sums);
  expect([await sums.rest(1), await sums.rest(2)]).toEqual(['1', '2']);
  expect([await sums.optional(), await sums.optional(2)]).toEqual([1, 2]);
});
