import type { RedisClientOptions } from '@keyv/redis';
import { reasonOf } from '../../../support/errors.js';
import { connect, type NodeClient } from '../connection/client.js';
import { childOf, endTogether } from '../connection/life.js';
import { AS_TEXT, type ServerRoute } from '../connection/route.js';
import { commandError, isRefusal } from '../errors.js';

/** Earlier versions report a script's own writes before its reply, or not at all. */
const OLDEST_MAJOR = 7;
/** An error reply starts with its code, and a failure of the socket does not. */
const REPLY_CODE = /^[A-Z]{3,} /;

/** The server has answered that it will not track keys. */
export class NoTracking extends Error {}

/**
 * `connect`, over RESP3 and with client tracking. Reports arrive on the same connection as the replies,
 * so none can overtake a reply or be lost unnoticed. `report` gets null for a flush.
 */
export async function connectTracked<Answer>(
  options: RedisClientOptions,
  life: AbortController,
  greet: (client: NodeClient) => Promise<Answer>,
  report: (name: Buffer | null) => void,
): Promise<[route: ServerRoute, answer: Answer]> {
  const own = childOf(life);
  try {
    const tracked = { ...options, RESP: 3, emitInvalidate: true } as RedisClientOptions;
    const [route, [hello, answer]] = await connect(tracked, own, (client) => {
      client.on('invalidate', (name) => report(name as Buffer | null));
      return Promise.all([client.sendCommand(['HELLO', '3'], AS_TEXT), greet(client)]);
    });
    const { version } = hello as { version?: string };
    if (!(Number.parseInt(`${version}`, 10) >= OLDEST_MAJOR)) {
      throw new NoTracking(`its version is ${version}, and tracking needs ${OLDEST_MAJOR}`);
    }
    endTogether(own, life);
    return [route, answer];
  } catch (error) {
    own.abort(error);
    if (!REPLY_CODE.test(reasonOf(error)) || !isRefusal(error)) throw error;
    throw new NoTracking(commandError(error, '+client|tracking').message.replace(/\.$/, ''));
  }
}
