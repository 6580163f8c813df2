import type { RateLimitAlgorithm, RateLimitResult } from 'tierkeep';
import type { Work } from '../harness/loop.js';
import { roleOf } from './names.js';

export interface LimiterSetup {
  contender: string;
  url: string | undefined;
  keys: number;
}

// No key reaches the limit and no window ends, so each answer has one right `remaining`.
const LIMIT = 100_000;
const WINDOW_SECONDS = 86_400;

/** Call number `n` spends one permit of client `n % keys`. */
export function openLimiter({ contender, url, keys }: LimiterSetup): Promise<Work<unknown>> {
  const setup = contender.split('/')[1];
  const clients = Array.from({ length: keys }, (_, id) => `client-${id}`);
  const clientOf = (n: number) => clients[n % keys] as string;
  const leftAfter = (n: number) => LIMIT - 1 - Math.floor(n / keys);

  async function tierkeep(): Promise<Work<RateLimitResult>> {
    const { createRateLimiter } = await import('tierkeep');
    const { redisStore } = await import('tierkeep/redis');
    const limiter = createRateLimiter({
      name: 'api',
      store: url ? redisStore(url) : undefined,
      algorithm: setup as RateLimitAlgorithm,
      limit: LIMIT,
      window: WINDOW_SECONDS * 1000,
    });
    // The other two give permits back as time passes.
    const isExact = setup === 'fixed-window' || setup === 'sliding-window';
    return {
      call: (n) => limiter.consume(clientOf(n)),
      isRight: ({ allowed, degraded, remaining }, n) =>
        allowed &&
        !degraded &&
        (isExact ? remaining === leftAfter(n) : remaining >= leftAfter(n) && remaining < LIMIT),
    };
  }

  async function redisClient(url: string) {
    if (setup === 'node-redis') {
      const { createClient } = await import('@keyv/redis');
      return { storeClient: await createClient({ url }).connect(), useRedisPackage: true };
    }
    const { Redis } = await import('ioredis');
    return { storeClient: new Redis(url, { enableAutoPipelining: setup === 'fastest' }) };
  }

  async function flexible(): Promise<Work<{ remainingPoints: number }>> {
    const { RateLimiterMemory, RateLimiterRedis } = await import('rate-limiter-flexible');
    const prefix = setup === 'readme' ? {} : { keyPrefix: '' };
    const options = { points: LIMIT, duration: WINDOW_SECONDS, ...prefix };
    const limiter = url
      ? new RateLimiterRedis({ ...options, ...(await redisClient(url)) })
      : new RateLimiterMemory(options);
    return {
      call: (n) => limiter.consume(clientOf(n)),
      isRight: ({ remainingPoints }, n) => remainingPoints === leftAfter(n),
    };
  }

  return roleOf(contender) === 'subject' ? tierkeep() : flexible();
}
