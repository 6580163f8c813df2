import type { createSentinel, RedisClientOptions } from '@keyv/redis';
import { ignore } from '../../../support/errors.js';
import { Connection } from './connection.js';
import { type Dialer, standaloneDialer } from './route.js';

export type RedisSentinelOptions = Parameters<typeof createSentinel>[0];

const POLL_INTERVAL = 500;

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
export function sentinelDialer(options: RedisSentinelOptions): Dialer {
  const { name, sentinelRootNodes, nodeAddressMap, RESP } = options;
  const dialerFor = (node: { host: string; port: number }, base: RedisClientOptions): Dialer => {
    const address = `${node.host}:${node.port}`;
    const mapped =
      typeof nodeAddressMap === 'function' ? nodeAddressMap(address) : nodeAddressMap?.[address];
    const { host, port } = mapped ?? node;
    return standaloneDialer({ ...base, socket: { ...base.socket, host, port } });
  };

  return async (life) => {
    const sentinels = sentinelRootNodes.map(
      (node) => new Connection(dialerFor(node, { ...options.sentinelClientOptions, RESP: 2 })),
    );
    let poll: NodeJS.Timeout | undefined;
    life.signal.addEventListener('abort', () => {
      clearInterval(poll);
      for (const sentinel of sentinels) sentinel.close();
    });

    const primary = await Promise.any(sentinels.map((sentinel) => ask(sentinel, name))).catch(
      (all: AggregateError) => Promise.reject(all.errors[0]),
    );
    life.signal.throwIfAborted();
    const compare = ({ host, port, epoch }: Primary): void => {
      if (epoch <= primary.epoch || (host === primary.host && port === primary.port)) return;
      life.abort(new Error(`the sentinels have made ${host}:${port} the primary`));
    };
    poll = setInterval(() => {
      // The primary stays in use while sentinels are away.
      for (const sentinel of sentinels) ask(sentinel, name).then(compare, ignore);
    }, POLL_INTERVAL).unref();
    return dialerFor(primary, { RESP, ...options.nodeClientOptions })(life);
  };
}

async function ask(sentinel: Connection, name: string): Promise<Primary> {
  const session = await sentinel.use();
  const fields = (await session.send(0, ['SENTINEL', 'MASTER', name])) as string[];
  const field = (label: string): string =>
    fields[fields.findIndex((each, at) => at % 2 === 0 && each === label) + 1] ?? '';
  return { host: field('ip'), port: Number(field('port')), epoch: Number(field('config-epoch')) };
}
