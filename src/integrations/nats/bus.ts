import { ignore } from '../../support/errors.js';
import { checkOptions, checkText, invalidArgument, invalidOption } from '../../support/validate.js';
import type { Bus } from '../../tier/bus.js';
import { SessionBus } from '../session-bus.js';
import type { NatsConnectionLike } from './client.js';
import { dialerFor, type NatsConnectionOptions } from './dial.js';
import { NatsSession, natsError } from './session.js';

export interface NatsBusOptions {
  /**
   * The subject, which every cache of the same data must share and no other may.
   * Default: `'tierkeep.invalidations'`.
   */
  readonly subject?: string | undefined;
}

/** Gives a connection that lasts no longer than `life`, unless it is the user's. */
type Opener = (life: AbortController) => Promise<NatsConnectionLike>;

const PLAIN_SUBJECT = /^[^\s.*>]+(\.[^\s.*>]+)*$/;

/**
 * Carries invalidations over NATS. `target` is a server's address, the options of `connect`, or a
 * connection of nats.js 2 or 3, which is never closed.
 */
export function natsBus(
  target: string | NatsConnectionOptions | NatsConnectionLike,
  options: NatsBusOptions = {},
): Bus {
  checkOptions(options, ['subject'], 'natsBus');
  const subject = checkText(options.subject ?? 'tierkeep.invalidations', 'subject');
  if (!PLAIN_SUBJECT.test(subject)) {
    throw invalidOption('subject', subject, 'words joined by dots, with no spaces or wildcards');
  }
  const connect = openerFor(target);
  return new SessionBus({
    name: 'NATS',
    // On a connection of our own, both clients keep a timer that holds the process.
    lazy: typeof target === 'string' || !('subscribe' in target),
    open: async (life, onMessage) => new NatsSession(await connect(life), subject, life, onMessage),
    describe: natsError,
  });
}

function openerFor(target: string | NatsConnectionOptions | NatsConnectionLike): Opener {
  if (typeof target === 'string') return openerFor({ servers: target });
  if (typeof target !== 'object' || target === null || target instanceof Promise) {
    const expected = 'an address, connection options or an awaited connection';
    throw invalidArgument('The first argument of natsBus', target, expected);
  }
  if ('subscribe' in target) return async () => target;
  const dial = dialerFor(target);
  return async ({ signal }) => {
    const connection = await dial(signal);
    const close = (): void => void connection.close().catch(ignore);
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return connection;
  };
}
