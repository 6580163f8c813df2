import type { Session } from '../../stores/redis/connection/session.js';
import { hasReplyCode, isRefusal } from '../../stores/redis/errors.js';

/** The reply, or undefined if the server or the user's rights do not allow the command. */
export function askIfAllowed(
  session: Session,
  address: string,
  command: string[],
): Promise<unknown> {
  return session.sendTo(address, command).catch((error) => {
    // A server that cannot save refuses PING too.
    if (!isRefusal(error) && !hasReplyCode(error, 'MISCONF')) throw error;
  });
}

/** The fields of a reply in the form of INFO's. It has none if the command is not allowed. */
export async function fieldsOf(
  session: Session,
  address: string,
  command: string[],
): Promise<Record<string, string | undefined>> {
  const text = String((await askIfAllowed(session, address, command)) ?? '');
  return Object.fromEntries(
    Array.from(text.matchAll(/^(\w+):(.*)$/gm), ([, name, value]) => [name, value]),
  );
}

/** Asks every primary at once. An error names the one that failed. */
export function onEachPrimary<T>(
  session: Session,
  ask: (address: string) => Promise<T>,
): Promise<T[]> {
  return Promise.all(
    session.primaries().map((address) =>
      ask(address).catch((error: Error) => {
        const isNamed = !session.route.clustered || error.message.includes(address);
        throw isNamed ? error : new Error(`${address}: ${error.message}`, { cause: error });
      }),
    ),
  );
}
