import { TierError } from '../../support/errors.js';
import { encodeMessage } from '../../tier/message.js';
import type { Session } from './connection/session.js';
import { commandError, isForbidden } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { REHEARSE } from './lua.js';
import { probeKeys } from './scan.js';
import { slotOf } from './slots.js';

/**
 * Resolves if every primary answers, and lets us do all that a tier does. A server that is full or
 * read-only passes, since it still serves hits. `channel` is '' if nothing will be published.
 */
export async function checkRights(
  session: Session,
  keyspace: Keyspace,
  channel: string,
): Promise<void> {
  const checkPrimary = async (key: string): Promise<void> => {
    const slot = slotOf(key);
    // A cluster node that was taken for a lone server refuses two slots at once, as it would a batch.
    const keys = session.route.clustered ? [key] : [key, `${key}:2`];
    const [failures] = await Promise.all([
      REHEARSE.run(session, slot, keys, [channel, encodeMessage('', {})]),
      session.send(slot, ['SCAN', '0', 'COUNT', '1']),
    ]).catch((error: Error) => {
      const isAboutKeys = isForbidden(error) && /permissions to access/.test(error.message);
      throw isAboutKeys ? commandError(error.cause, `the key ${key} and others like it`) : error;
    });
    const missing = (failures as [string, Error][])
      .filter(([, error]) => isForbidden(commandError(error)))
      .map(([name]) => (name === 'publish' ? `+publish &${channel}` : `+${name}`));
    if (missing.length === 0) return;
    const message = `The Redis user lacks a right. Grant it ${missing.join(' ')}.`;
    throw new TierError('TIER_FORBIDDEN', message);
  };
  await Promise.all((await probeKeys(session, keyspace)).map(checkPrimary));
}
