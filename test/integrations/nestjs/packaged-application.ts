// An application on the built package. packaged.test.ts compiles it to ESM and to CommonJS.
import {
  ClassSerializerInterceptor,
  Controller,
  Get,
  Injectable,
  Module,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Exclude } from 'class-transformer';
// biome-ignore lint/style/useImportType: Nest injects `Cache` by its type.
import {
  Cache,
  Cacheable,
  CacheInterceptor,
  CacheModule,
  RateLimit,
  RateLimitGuard,
  RateLimitModule,
} from 'tierkeep/nestjs';
import { redisStore } from 'tierkeep/redis';

const [platform, url, namespace] = process.argv.slice(2);
const store = redisStore(url, { namespace });

class User {
  @Exclude() password = 'secret';
  constructor(readonly read: number) {}
}

@Injectable()
class Counter {
  reads = 0;
  constructor(readonly cache: Cache) {}
  @Cacheable() async read() {
    return ++this.reads;
  }
}

@Controller()
class Routes {
  constructor(readonly counter: Counter) {}

  @Get()
  @UseGuards(RateLimitGuard)
  @RateLimit({ limit: 2, window: '1m' })
  @UseInterceptors(ClassSerializerInterceptor, CacheInterceptor)
  async user() {
    await this.counter.read();
    return new User(await this.counter.read());
  }
}

@Module({
  imports: [
    CacheModule.register({ stores: store, storeTimeout: '10s' }),
    RateLimitModule.register({ store, storeTimeout: '10s' }),
  ],
  controllers: [Routes],
  providers: [Counter],
})
class Root {}

async function main() {
  const adapter = platform === 'express' ? new ExpressAdapter() : new FastifyAdapter();
  const app = await NestFactory.create(Root, adapter, { logger: ['error', 'warn'] });
  await app.listen(0, '127.0.0.1');
  console.log(typeof require === 'function' ? 'cjs' : 'mjs');
  for (let count = 0; count < 3; count++) {
    const answer = await fetch(await app.getUrl());
    const text = await answer.text();
    console.log(answer.ok ? `${answer.headers.get('x-cache')} ${text}` : String(answer.status));
  }
  await app.close();
  console.log(app.get(Counter).cache.health().status);
}

void main();
