import { TierError } from '../../support/errors.js';
import type { Session } from './connection/session.js';
import { publishError } from './errors.js';

/**
 * In a cluster, the node that is given a message passes it to all the others. So any node will do,
 * and the next is tried if one cannot be reached. The `preferred` one is tried first. Resolves
 * to the one that took it.
 */
export async function publish(
  session: Session,
  channel: string,
  text: string,
  preferred?: string,
): Promise<string> {
  let failure: unknown;
  for (const address of new Set([...(preferred ? [preferred] : []), ...session.reachable()])) {
    try {
      await session.sendTo(address, ['PUBLISH', channel, text]);
      return address;
    } catch (error) {
      failure = error;
      const code = error instanceof TierError && error.code;
      if (code !== 'TIER_UNAVAILABLE' && code !== 'TIER_TIMEOUT') break;
    }
  }
  throw publishError(failure, channel);
}
