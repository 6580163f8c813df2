import type { Deadline } from '../../tier/tier.js';
import type { Session } from './connection/session.js';
import type { Keyspace } from './keyspace.js';

/** One batch of one tier on its way to Redis. */
export interface Call {
  readonly session: Session;
  readonly keyspace: Keyspace;
  /** '' if nothing is to be published. */
  readonly channel: string;
  readonly processId: string;
  /** Undefined if the cache waits for ever, so that nothing can be late. */
  readonly deadline: Deadline | undefined;
}
