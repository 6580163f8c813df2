import type { RedisClientOptions } from '@keyv/redis';
import { isRefusal } from '../errors.js';
import { connect } from './client.js';
import { AS_TEXT, type Dialer } from './route.js';

/** Connects to one server, and waits for an answer, since a frozen one still accepts sockets. */
export function pingDialer(options: RedisClientOptions, open = connect): Dialer {
  return async (life) => {
    const [route] = await open(options, life, (client) =>
      client
        .sendCommand(['PING'], AS_TEXT)
        .catch((error) => isRefusal(error) || Promise.reject(error)),
    );
    return route;
  };
}
