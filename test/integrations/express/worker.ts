// One process of a service on Redis. Its handler waits for a message from the test.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import express from 'express';
import { createCache, createRateLimiter, memoryStore } from '../../../src/index.js';
import { cacheResponse, invalidateOn, rateLimit } from '../../../src/integrations/express/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

const redis = redisStore(String(process.argv[2]), { namespace: 'site' });
const cache = createCache({ stores: [memoryStore(), redis], storeTimeout: '10s' });
const limiter = createRateLimiter({
  name: 'api',
  store: redis,
  limit: 5,
  window: '1m',
  storeTimeout: '10s',
});
const app = express();

app.get('/page/:id', cacheResponse(cache, { ttl: '1m', tags: ['pages'] }), async (_req, res) => {
  process.send?.('running');
  const [headers] = await once(process, 'message');
  res.set(headers).send(Buffer.from([0, 255, ...Buffer.from(`${process.pid}`)]));
});
app.post('/page', invalidateOn(cache, { tags: ['pages'] }), (_req, res) => res.sendStatus(201));
app.get('/limited', rateLimit(limiter), (_req, res) => res.end());
app.get('/stats', (_req, res) => res.json(cache.stats()));

await cache.ready();
const server = app.listen(0, '127.0.0.1', () =>
  process.send?.((server.address() as AddressInfo).port),
);
process.once('disconnect', () => process.exit());
