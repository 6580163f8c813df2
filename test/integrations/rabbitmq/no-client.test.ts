import { expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { rabbitBus } from '../../../src/integrations/rabbitmq/index.js';

const missing = vi.hoisted(() => () => {
  throw new Error('Cannot find module');
});
vi.mock('amqplib', missing);
vi.mock('node:module', () => ({ createRequire: () => missing }));

it('says what to install when amqplib is missing', async () => {
  const cache = createCache({ bus: rabbitBus('amqp://127.0.0.1') }).on('error', () => {});
  await expect(cache.ready()).rejects.toThrow('npm install amqplib');
  await cache.disconnect();
});
