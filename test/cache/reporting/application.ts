// An application with the README's set-up. Its arguments are the URL, and how it watches the cache.
import { Logger } from '@nestjs/common';
import { pino } from 'pino';
import winston from 'winston';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

const [url, watcher] = process.argv.slice(2);
const fail = () => {
  throw new Error('The disk is full');
};
const reject = async () => fail();
const loggers = {
  pino: () => pino(),
  winston: () => winston.createLogger({ transports: [new winston.transports.Console()] }),
  nest: () => new Logger('Cache'),
  console: () => console,
  throwing: () => ({ info: fail, warn: fail, error: fail }),
  rejecting: () => ({ info: reject, warn: reject, error: reject }),
};

const cache = createCache({
  stores: [memoryStore(), redisStore(url, { namespace: 'shop' })],
  logger: loggers[watcher]?.(),
});
if (watcher === 'listener') cache.on('error', () => {});
for (let id = 0; id < 20; id++) {
  await cache.wrap(`product:${id}`, () => 'a private value');
  await cache.get(`product:${id}`);
  await cache.del(`product:${id}`);
}
if (watcher === 'health') console.log(JSON.stringify(cache.health()));
await cache.disconnect();
