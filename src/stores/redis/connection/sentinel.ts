import type { createSentinel, RedisClientOptions } from '@keyv/redis';
import { ignore, TierError } from '../../../support/errors.js';
import { unref } from '../../../support/timers.js';
import { isRefusal } from '../errors.js';
import { type Address, connect, withoutUrl, withSocket } from './client.js';
import { mapAddress } from './cluster-plan.js';
import { Connection } from './connection.js';
import { firstToSucceed, reportStep } from './life.js';
import { pingDialer } from './ping-dialer.js';
import type { ProbeScope } from './probe.js';
import { AS_TEXT, type Dialer, type Route } from './route.js';
import { serverDialer } from './server.js';

export type RedisSentinelOptions = Parameters<typeof createSentinel>[0];

export const POLL_INTERVAL = 500;
/** How often a sentinel is asked which others there are. */
const POLLS_PER_LISTING = 10;
/** The first comes from the sentinel that leads a failover, and the second from the others. */
const NEWS = ['+promoted-slave', '+switch-master'];

interface Primary {
  readonly address: string;
  /** Grows with every failover. */
  readonly epoch: number;
}

/** What one route leaves for the next. */
interface Known {
  /** The primary whose announcement ended the last route. A sentinel that lags still names the old one. */
  announced: Primary | undefined;
  /** The sentinels that others have told of, and whether the given ones have all stopped answering. */
  others: readonly string[];
  needsOthers: boolean;
}

/**
 * Asks the sentinels for the primary, connects to it, and ends the route when they name another.
 *
 * node-redis's own sentinel client is not used: it prints errors, holds calls while no primary is
 * known, cannot be closed meanwhile, and repeats writes whose replies were lost.
 */
export function sentinelDialer(
  current: () => RedisSentinelOptions,
  scope: ProbeScope | undefined,
): Dialer {
  const known: Known = { announced: undefined, others: [], needsOthers: false };
  return async (life, silenceLimit) => {
    const { address } = await new Sentinels(current, known, life).findPrimary();
    life.signal.throwIfAborted();
    const options = (): RedisClientOptions => {
      const { RESP, nodeClientOptions } = current();
      return optionsAt(current(), address, { RESP, ...nodeClientOptions });
    };
    const route = await serverDialer(options, scope)(life, silenceLimit);
    await checkRole(route, address);
    return route;
  };
}

/** Watches the sentinels for as long as `life` lasts, and ends it when the primary has changed. */
class Sentinels {
  readonly #current: () => RedisSentinelOptions;
  readonly #known: Known;
  readonly #life: AbortController;
  /** For each sentinel, a connection to ask it and one to hear its news. */
  readonly #connections = new Map<string, [asking: Connection, hearing: Connection]>();
  #primary: Primary | undefined;
  #polls = 0;

  constructor(current: () => RedisSentinelOptions, known: Known, life: AbortController) {
    this.#current = current;
    this.#known = known;
    this.#life = life;
    // The primary stays in use while sentinels are away.
    const timer = unref(setInterval(() => this.#poll(), POLL_INTERVAL));
    life.signal.addEventListener('abort', () => {
      clearInterval(timer);
      this.#keepOnly([]);
    });
  }

  async findPrimary(): Promise<Primary> {
    this.#primary = this.#known.announced;
    this.#known.announced = undefined;
    const answers = this.#poll();
    return this.#primary ?? firstToSucceed(answers);
  }

  #poll(): Promise<Primary>[] {
    const known = this.#known;
    const given = [...new Set(this.#current().sentinelRootNodes.map(nameOf))];
    const asked = known.needsOthers ? [...new Set([...given, ...known.others])] : given;
    const lists = this.#polls++ % POLLS_PER_LISTING === 0;
    this.#keepOnly(asked);
    const answers = asked.map((sentinel) => this.#ask(sentinel, lists));
    void Promise.all(answers.map((answer) => answer.catch(ignore))).then((named) => {
      if (this.#life.signal.aborted) return;
      known.needsOthers = !named.slice(0, given.length).some(Boolean);
      // Sentinels that were set up afresh for another server count their epochs from 0.
      const agreed = named.filter((each) => each && each.address !== this.#primary?.address);
      const isUnanimous = agreed.length === named.filter(Boolean).length;
      if (isUnanimous && 2 * agreed.length > asked.length) this.#moveTo(agreed[0] as Primary);
    });
    return answers;
  }

  async #ask(sentinel: string, lists: boolean): Promise<Primary> {
    const { name } = this.#current();
    const session = await this.#connectionTo(sentinel).use();
    const send = (question: string) => session.send(0, ['SENTINEL', question, name]);
    // During a failover the leader's MASTER has the new epoch and the old address. The epoch is read
    // first, so that an old address never passes for the newest.
    const [state, address, others] = await Promise.all([
      send('MASTER'),
      send('GET-MASTER-ADDR-BY-NAME').catch(unlessRefused),
      lists ? send('SENTINELS').catch(unlessRefused) : undefined,
    ]);
    if (Array.isArray(others)) this.#known.others = [sentinel, ...others.map(addressIn)];
    const isSure = Array.isArray(address) || !field(state, 'flags').includes('failover');
    const primary: Primary = {
      address: Array.isArray(address) ? address.join(':') : addressIn(state),
      // A user who may ask for MASTER alone learns of the new primary from the other sentinels.
      epoch: isSure ? Number(field(state, 'config-epoch')) : -1,
    };
    this.#primary ??= primary;
    if (primary.epoch > this.#primary.epoch) this.#moveTo(primary);
    return primary;
  }

  #moveTo(primary: Primary): void {
    if (primary.address === this.#primary?.address || this.#life.signal.aborted) return;
    this.#known.announced = primary;
    this.#life.abort(new Error(`the sentinels have made ${primary.address} the primary`));
  }

  #connectionTo(sentinel: string): Connection {
    this.#life.signal.throwIfAborted();
    const known = this.#connections.get(sentinel);
    if (known) return known[0];
    const options = (): RedisClientOptions =>
      optionsAt(this.#current(), sentinel, { ...this.#current().sentinelClientOptions, RESP: 2 });
    // What the old primary takes after a switch is lost, so the news is not left to the next poll.
    const hear: Dialer = async (life) => {
      const onNews = () => void this.#ask(sentinel, false).catch(ignore);
      return (await connect(options(), life, (client) => client.subscribe(NEWS, onNews)))[0];
    };
    const hearing = new Connection(hear, { isBackground: true });
    const asking = new Connection((life, limit) => pingDialer(options())(life, limit), {
      isBackground: true,
      step: () => reportStep(this.#life),
      up: () => void hearing.openInBackground().catch(ignore),
      down: () => hearing.close(),
    });
    this.#connections.set(sentinel, [asking, hearing]);
    return asking;
  }

  #keepOnly(sentinels: readonly string[]): void {
    for (const [sentinel, connections] of this.#connections) {
      if (sentinels.includes(sentinel)) continue;
      this.#connections.delete(sentinel);
      for (const connection of connections) connection.close();
    }
  }
}

/** A sentinel that lags may name a server that has become a replica. */
async function checkRole(route: Route, address: string): Promise<void> {
  const role = await route.send(0, ['ROLE'], AS_TEXT).catch(unlessRefused);
  if (!Array.isArray(role) || role[0] === 'master') return;
  const message = `The sentinels name ${address} as the primary, but it is a replica. A failover may be under way.`;
  throw new TierError('TIER_UNAVAILABLE', message);
}

/** A user who may not ask goes without the answer. */
function unlessRefused(error: unknown): undefined {
  if (isRefusal(error)) return undefined;
  throw error;
}

function optionsAt(
  { nodeAddressMap }: RedisSentinelOptions,
  address: string,
  base: RedisClientOptions,
): RedisClientOptions {
  return withSocket(withoutUrl(base), mapAddress(nodeAddressMap, address));
}

function nameOf({ host, port }: Address): string {
  return `${host}:${port}`;
}

function addressIn(fields: unknown): string {
  return `${field(fields, 'ip')}:${field(fields, 'port')}`;
}

/** Reads a reply that lists labels and values in turn. */
function field(reply: unknown, label: string): string {
  const fields = reply as string[];
  return fields[fields.findIndex((each, at) => at % 2 === 0 && each === label) + 1] ?? '';
}
