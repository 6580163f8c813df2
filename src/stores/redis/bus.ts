import { within } from '../../support/timers.js';
import { checkOptions, checkText } from '../../support/validate.js';
import type { Bus } from '../../tier/bus.js';
import { Connection } from './connection/connection.js';
import { dialerFor, type RedisTarget } from './connection/target.js';
import { isConnectionLost } from './errors.js';
import { publish } from './publish.js';
import { Subscription } from './subscription.js';

/** How old, in ms, the layout may be by which a message is known to have reached a cluster. */
const LAYOUT_LIFE = 250;

export interface RedisBusOptions {
  /**
   * The channel, which every cache of the same data must share and no other may.
   * Default: `tierkeep:bus:<database number>`.
   */
  readonly channel?: string | undefined;
}

/** Carries invalidations over Redis pub/sub, for caches whose shared tier is another store. */
export function redisBus(target: RedisTarget, options: RedisBusOptions = {}): Bus {
  checkOptions(options, ['channel'], 'redisBus');
  const named = options.channel === undefined ? undefined : checkText(options.channel, 'channel');
  const channelFor = (database: number): string => named ?? `tierkeep:bus:${database}`;
  const connection = new Connection(dialerFor(target, 'redisBus'));
  const subscription = new Subscription(connection, channelFor);
  let publishing = 0;
  const send = async (text: string): Promise<void> => {
    const session = await connection.use();
    const { route } = session;
    const channel = channelFor(route.database);
    // A node that was removed from its cluster still takes a message, and passes it to nobody.
    const [node] = await Promise.all([
      publish(session, channel, text),
      route.clustered && within(route.refresh(LAYOUT_LIFE), LAYOUT_LIFE),
    ]);
    if (!route.primaries().includes(node)) await publish(session, channel, text);
  };

  return {
    async publish(text) {
      publishing++;
      try {
        // The connection may have died while the process was frozen. A repeated message does no harm.
        await send(text).catch((error) =>
          isConnectionLost(error) ? send(text) : Promise.reject(error),
        );
      } finally {
        if (--publishing === 0 && subscription.isIdle) connection.close();
      }
    },
    subscribe(listener) {
      const leave = subscription.add(listener);
      return () => {
        leave();
        if (publishing === 0 && subscription.isIdle) connection.close();
      };
    },
  };
}
