import type { createSentinel, RedisClientOptions } from '@keyv/redis';
import { ignore } from '../../../support/errors.js';
import { unref } from '../../../support/timers.js';
import { type Address, withoutUrl, withSocket } from './client.js';
import { mapAddress } from './cluster-plan.js';
import { Connection } from './connection.js';
import { firstToSucceed, reportStep } from './life.js';
import { pingDialer } from './ping-dialer.js';
import type { ProbeScope } from './probe.js';
import type { Dialer } from './route.js';
import { serverDialer } from './server.js';

export type RedisSentinelOptions = Parameters<typeof createSentinel>[0];

export const POLL_INTERVAL = 500;

interface Primary {
  readonly host: string;
  readonly port: number;
  /** Grows with every failover. */
  readonly epoch: number;
}

/**
 * Asks the sentinels for the primary, connects to it, and ends the route when they name another.
 *
 * node-redis's own sentinel client is not used: it prints errors, holds calls while no primary is
 * known, cannot be closed meanwhile, and repeats writes whose replies were lost.
 */
export function sentinelDialer(
  options: RedisSentinelOptions,
  scope: ProbeScope | undefined,
): Dialer {
  const { name, sentinelRootNodes, nodeAddressMap, RESP } = options;
  const optionsAt = ({ host, port }: Address, base: RedisClientOptions): RedisClientOptions =>
    withSocket(withoutUrl(base), mapAddress(nodeAddressMap, `${host}:${port}`));

  return async (life, silenceLimit) => {
    const sentinels = sentinelRootNodes.map((node) => {
      const dial = pingDialer(optionsAt(node, { ...options.sentinelClientOptions, RESP: 2 }));
      return new Connection(dial, { isBackground: true, step: () => reportStep(life) });
    });
    let poll: NodeJS.Timeout | undefined;
    life.signal.addEventListener('abort', () => {
      clearInterval(poll);
      for (const sentinel of sentinels) sentinel.close();
    });

    const primary = await firstToSucceed(sentinels.map((sentinel) => ask(sentinel, name)));
    life.signal.throwIfAborted();
    const compare = ({ host, port, epoch }: Primary): void => {
      if (epoch <= primary.epoch || (host === primary.host && port === primary.port)) return;
      life.abort(new Error(`the sentinels have made ${host}:${port} the primary`));
    };
    poll = setInterval(() => {
      // The primary stays in use while sentinels are away.
      for (const sentinel of sentinels) ask(sentinel, name).then(compare, ignore);
    }, POLL_INTERVAL);
    unref(poll);
    const dial = serverDialer(optionsAt(primary, { RESP, ...options.nodeClientOptions }), scope);
    return dial(life, silenceLimit);
  };
}

async function ask(sentinel: Connection, name: string): Promise<Primary> {
  const session = await sentinel.use();
  const fields = (await session.send(0, ['SENTINEL', 'MASTER', name])) as string[];
  const field = (label: string): string =>
    fields[fields.findIndex((each, at) => at % 2 === 0 && each === label) + 1] ?? '';
  return { host: field('ip'), port: Number(field('port')), epoch: Number(field('config-epoch')) };
}
