import type { RateLimitAlgorithm } from 'tierkeep';
import { roleOf } from '../contenders/names.js';
import { createLoop } from '../harness/loop.js';
import { serve } from '../harness/serve.js';

interface Config {
  contender: string;
  url: string | undefined;
  callers: number;
  keys: number;
}

// No key reaches the limit and no window ends, so each answer has one right `remaining`.
const LIMIT = 100_000;
const WINDOW_SECONDS = 86_400;

export async function create({ contender, url, callers, keys }: Config) {
  const setup = contender.split('/')[1];
  const clients = Array.from({ length: keys }, (_, id) => `client-${id}`);
  const clientOf = (n: number) => clients[n % keys] as string;
  const leftAfter = (n: number) => LIMIT - 1 - Math.floor(n / keys);

  async function tierkeep() {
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
    return createLoop(
      {
        call: (n) => limiter.consume(clientOf(n)),
        isRight: ({ allowed, degraded, remaining }, n) =>
          allowed &&
          !degraded &&
          (isExact ? remaining === leftAfter(n) : remaining >= leftAfter(n) && remaining < LIMIT),
      },
      callers,
    );
  }

  async function redisClient(url: string) {
    if (setup === 'node-redis') {
      const { createClient } = await import('@keyv/redis');
      return { storeClient: await createClient({ url }).connect(), useRedisPackage: true };
    }
    const { Redis } = await import('ioredis');
    return { storeClient: new Redis(url, { enableAutoPipelining: setup === 'fastest' }) };
  }

  async function flexible() {
    const { RateLimiterMemory, RateLimiterRedis } = await import('rate-limiter-flexible');
    const prefix = setup === 'readme' ? {} : { keyPrefix: '' };
    const options = { points: LIMIT, duration: WINDOW_SECONDS, ...prefix };
    const limiter = url
      ? new RateLimiterRedis({ ...options, ...(await redisClient(url)) })
      : new RateLimiterMemory(options);
    return createLoop(
      {
        call: (n) => limiter.consume(clientOf(n)),
        isRight: ({ remainingPoints }, n) => remainingPoints === leftAfter(n),
      },
      callers,
    );
  }

  return { run: await (roleOf(contender) === 'subject' ? tierkeep() : flexible()) };
}

serve(create);
