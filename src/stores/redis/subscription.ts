import type { RedisClientOptions } from '@keyv/redis';
import { ignore, reasonOf } from '../../support/errors.js';
import type { BusListener } from '../../tier/bus.js';
import { Subscriber } from '../subscriber.js';
import { connect } from './connection/client.js';
import { Connection } from './connection/connection.js';
import { childOf, endTogether } from './connection/life.js';
import type { Route } from './connection/route.js';
import { closedError, commandError, isErrorReply, isOutOfStep } from './errors.js';
import { watchStart } from './start-watch.js';

/** A node that leaves a cluster says nothing, so the layout is read again when it is this old, in ms. */
export const LAYOUT_LIFE = 1500;
const NO_RESP3 = /NOPROTO|unknown command .?HELLO/i;

/** How the caches on a store hear of changes. */
export interface Feed {
  /** Why it is down, if it is known to be. */
  readonly failure: Error | undefined;
  add(listener: BusListener): () => void;
  /** Resolves once it is up, or an attempt has failed. */
  attempted(): Promise<void>;
  close(): void;
}

/** One subscription to a channel, on a connection of its own, shared by any number of listeners. */
export class Subscription implements Feed {
  readonly #commands: Connection;
  readonly #channelFor: (database: number) => string;
  readonly #connection: Connection;
  readonly #subscriber: Subscriber;
  /** When each route's SUBSCRIBE was sent, since attempts overlap. */
  readonly #askedAt = new WeakMap<Route, number>();
  /** Every node of a cluster hears every message, so subscribers spread over them. */
  #nextNode = Math.floor(Math.random() * 1000);
  #startTimer: NodeJS.Timeout | undefined;

  /** `commands` tells where the primaries are. */
  constructor(commands: Connection, channelFor: (database: number) => string) {
    this.#commands = commands;
    this.#channelFor = channelFor;
    this.#connection = new Connection((life) => this.#dial(life), {
      isBackground: true,
      up: ({ route }) => {
        clearInterval(this.#startTimer);
        this.#subscriber.up(this.#askedAt.get(route) ?? 0);
      },
      down: (error) => this.#subscriber.down(error),
    });
    this.#subscriber = new Subscriber({
      connect: () => this.#connect(),
      ping: () => this.#ping(),
      close: () => {
        clearInterval(this.#startTimer);
        this.#startTimer = undefined;
        this.#connection.close();
      },
    });
  }

  get failure(): Error | undefined {
    return this.#subscriber.failure;
  }

  get isIdle(): boolean {
    return this.#subscriber.isIdle;
  }

  add(listener: BusListener): () => void {
    return this.#subscriber.add(listener);
  }

  attempted(): Promise<void> {
    return this.isIdle ? Promise.resolve() : this.#connection.open().then(ignore, ignore);
  }

  close(): void {
    this.#subscriber.close(closedError());
  }

  #connect(): void {
    // The connection for commands is made first. Once it is, its traffic says nothing of this one.
    const commands = this.#commands;
    this.#startTimer ??= watchStart(
      () => this.#connection.progress('') + (commands.session ? -1 : commands.progress('')),
      (error) => void (this.failure ?? this.#subscriber.down(error)),
    );
    void this.attempted();
  }

  async #dial(life: AbortController): Promise<Route> {
    const commands = await this.#commands.openInBackground();
    const primaries = commands.reachable().toSorted();
    const address = primaries[this.#nextNode++ % primaries.length] ?? '';
    const channel = this.#channelFor(commands.route.database);
    const options = await commands.route.optionsAt(address);
    const askedAt = Date.now();
    const route = { ...(await this.#subscribe(options, channel, life)), addressOf: () => address };
    this.#askedAt.set(route, askedAt);
    return route;
  }

  /** Credentials that rotate need RESP3, since over RESP2 a subscriber cannot log in again. */
  async #subscribe(
    options: RedisClientOptions,
    channel: string,
    life: AbortController,
  ): Promise<Route> {
    const attempt = async (RESP: RedisClientOptions['RESP']): Promise<Route> => {
      const own = childOf(life);
      try {
        const [route] = await connect({ ...options, RESP }, own, (client) =>
          client
            .subscribe(channel, (text) => this.#subscriber.message(text))
            .catch((error) => Promise.reject(commandError(error, `+subscribe and &${channel}`))),
        );
        endTogether(own, life);
        return route;
      } catch (error) {
        own.abort(error);
        throw error;
      }
    };
    if (options.credentialsProvider?.type !== 'streaming-credentials-provider') {
      return attempt(options.RESP);
    }
    return attempt(3).catch((error) =>
      NO_RESP3.test(reasonOf(error)) ? attempt(undefined) : Promise.reject(error),
    );
  }

  async #ping(): Promise<void> {
    const { session } = this.#connection;
    if (!session) throw closedError();
    // A primary that was replaced or removed goes on answering pings, but may no longer hear the messages.
    const address = session.route.addressOf(0);
    const checkPlace = async (): Promise<void> => {
      const { route } = await this.#commands.openInBackground();
      if (route.clustered) await route.refresh(LAYOUT_LIFE).catch(ignore);
      if (route.primaries().includes(address)) return;
      session.life.abort(new Error(`${address} is no longer a primary`));
    };
    checkPlace().catch(ignore);
    await session.send(0, ['PING']).catch((error) => {
      // A refusal, as from a server that cannot save, comes behind the messages like any answer.
      if (isErrorReply(error) && !isOutOfStep(error)) return;
      session.life.abort(error);
      throw error;
    });
  }
}
