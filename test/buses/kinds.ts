import { postgresBus } from '../../examples/postgres/bus.js';
import { natsBus } from '../../src/integrations/nats/index.js';
import { rabbitBus } from '../../src/integrations/rabbitmq/index.js';
import { redisBus } from '../../src/stores/redis/index.js';
import { sqliteBus } from '../../src/stores/sqlite/index.js';
import { drivers } from '../stores/sqlite/drivers.js';

/** Every bus, from an address and a name that are plain text, so a child process can make it too. */
export const BUSES = {
  redis: (host, channel) => redisBus(`redis://${host}`, { channel }),
  nats: (host, subject) => natsBus({ servers: host }, { subject }),
  rabbitmq: (host, exchange) => rabbitBus(`amqp://${host}`, { exchange }),
  postgres: (host, channel) => postgresBus(`postgresql://postgres@${host}/postgres`, channel),
  ...Object.fromEntries(
    Object.entries(drivers).map(([driver, open]) => [
      driver,
      (path, channel) => sqliteBus(open(path), { channel, busyTimeout: 1000 }),
    ]),
  ),
};
