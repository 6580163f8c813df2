// A NestJS service with a cached route, a cached method and rate limits. Run it with:
//   npm run build && npx tsx --tsconfig examples/nestjs/tsconfig.json examples/nestjs/main.ts
// PORT picks the port (3000), and REDIS_URL adds a Redis tier.
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { memoryStore } from 'tierkeep';
import { CacheModule, RateLimitModule } from 'tierkeep/nestjs';
import { redisStore } from 'tierkeep/redis';
import { Products, ProductsController } from './products.js';

const { PORT = '3000', REDIS_URL } = process.env;
const redis = REDIS_URL ? redisStore(REDIS_URL, { namespace: 'nestjs-example' }) : undefined;

@Module({
  imports: [
    CacheModule.register({ stores: [memoryStore(), ...(redis ? [redis] : [])], ttl: '1m' }),
    RateLimitModule.register({ store: redis, limit: 100, window: '1m' }),
  ],
  controllers: [ProductsController],
  providers: [Products],
})
class AppModule {}

const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
await app.listen(PORT, '127.0.0.1');
console.log(`Try: curl -i ${await app.getUrl()}/products`);
