import type { Link } from '../../test/support/link.js';
import type { RedisServer } from '../../test/support/servers.js';

export interface Network {
  readonly redis: RedisServer;
  /** One for each process. */
  readonly links: readonly Link[];
  /** The link of the one process that this fault is for. */
  readonly victim: Link;
}

export interface Fault {
  readonly name: string;
  begin(network: Network): unknown;
  end(network: Network): unknown;
}

export const FAULTS: readonly Fault[] = [
  {
    name: 'every connection cut',
    begin: ({ links }) => links.map((link) => link.cut()),
    end: ({ links }) => Promise.all(links.map((link) => link.restore())),
  },
  {
    name: 'Redis frozen',
    begin: ({ redis }) => redis.freeze(),
    end: ({ redis }) => redis.thaw(),
  },
  {
    name: 'Redis killed and restarted empty',
    begin: ({ redis }) => redis.kill(),
    end: ({ redis }) => redis.restart(),
  },
  {
    name: 'one process frozen out',
    begin: ({ victim }) => victim.freeze(),
    end: ({ victim }) => victim.restore(),
  },
  {
    name: 'one subscription cut',
    begin: ({ victim }) => victim.subscribers.cut(),
    end: ({ victim }) => victim.restore(),
  },
];
