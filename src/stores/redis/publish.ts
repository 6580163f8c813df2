import type { Session } from './connection/session.js';
import { publishError } from './errors.js';

/** In a cluster, the node that is given a message passes it to all the others. */
export async function publish(session: Session, channel: string, text: string): Promise<void> {
  try {
    await session.sendTo(session.reachable()[0] ?? '', ['PUBLISH', channel, text]);
  } catch (error) {
    throw publishError(error, channel);
  }
}
