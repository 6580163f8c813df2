import type { RedisClientOptions } from '@keyv/redis';
import { reasonOf, TierError } from '../../../support/errors.js';
import { connect, socketOf } from './client.js';
import { childOf } from './life.js';
import { AS_TEXT } from './route.js';

const HUNG_UP = /socket closed unexpectedly|ECONNRESET|EPIPE/i;

/**
 * Always rejects. Some proxies close the connection at a command that they do not know, which looks
 * like an outage. If the server answers GET and then hangs up at SCAN, the error says so.
 */
export async function explainHangUp(
  error: unknown,
  options: RedisClientOptions,
  key: string,
  life: AbortController,
): Promise<never> {
  if (!HUNG_UP.test(reasonOf(error))) throw error;
  const trial = childOf(life);
  let answersGet = false;
  const plain = { ...options, disableClientInfo: true, RESP: undefined, name: undefined };
  const ending = await connect(plain, trial, async (client) => {
    await client.sendCommand(['GET', key], AS_TEXT);
    answersGet = true;
    await client.sendCommand(['SCAN', '0', 'COUNT', '1'], AS_TEXT);
  }).then(() => '', reasonOf);
  trial.abort();
  if (!HUNG_UP.test(ending)) throw error;
  if (!answersGet) {
    const advice = socketOf(options).tls
      ? ''
      : '. A server that needs TLS does that too: use rediss://';
    throw new Error(reasonOf(error) + advice, { cause: error });
  }
  throw new TierError(
    'TIER_UNSUPPORTED',
    'This server answers GET but hangs up at SCAN, as a proxy such as twemproxy does. redisStore needs SCAN, ' +
      'scripts with several keys, and pub/sub. Give it the address of Redis itself, or use a Keyv on @keyv/redis as the store.',
  );
}
