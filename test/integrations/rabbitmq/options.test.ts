import { expect, it } from 'vitest';
import { rabbitBus } from '../../../src/integrations/rabbitmq/index.js';

it.each([
  [undefined, {}, 'must be an address'],
  [{ hostname: 'host' }, {}, 'must be an address'],
  ['host:5672', {}, 'must be an address'],
  ['redis://user:secret@host', {}, 'must be an address'],
  ['amqp://user:secret@host:port', {}, 'must be an address'],
  ['amqp://user:12/secret@host', {}, 'encodeURIComponent'],
  ['amqp://user:12#secret@host', {}, 'encodeURIComponent'],
  ['amqp://host?password=secret', {}, 'only heartbeat'],
  ['amqp://host?heartbeat=soon', {}, 'whole numbers'],
  ['amqp://host?heartbeat=99999', {}, 'whole numbers'],
  ['amqp://host', { channel: 'shop' }, 'Choose from: exchange'],
  ['amqp://host', { exchange: '' }, 'non-empty'],
  ['amqp://host', { exchange: 'amq.direct' }, 'does not start with'],
  ['amqp://host', { exchange: 'a\nb' }, 'one line'],
  ['amqp://host', { exchange: 'é'.repeat(101) }, '200 bytes'],
  ['amqp://host', { tls: {} }, 'Use amqps://'],
  ['amqps://host', { tls: true }, 'an object'],
])('refuses %j with %j', (url, options, text) => {
  const make = () => rabbitBus(url, options);
  expect(make).toThrow(text);
  expect(make).toThrow(
    expect.objectContaining({
      name: 'ArgumentError',
      message: expect.not.stringContaining('secret'),
    }),
  );
});
