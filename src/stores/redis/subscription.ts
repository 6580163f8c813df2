import { ignore, TierError } from '../../support/errors.js';
import type { BusListener } from '../../tier/bus.js';
import { connect } from './connection/client.js';
import { Connection } from './connection/connection.js';
import type { Route } from './connection/route.js';
import { closedError, commandError, isForbidden } from './errors.js';

const TICK = 250;
/** With the watchdog's 1.25 s, a silence is noticed within about 2.25 s. */
const TICKS_PER_PING = 4;
/** A first attempt that takes longer is reported as a gap, and goes on. */
const TICKS_TO_START = 10;

/** One subscription to a channel, on a connection of its own, shared by any number of listeners. */
export class Subscription {
  /** Why the subscription is down, if it is known to be. */
  failure: Error | undefined;
  readonly #commands: Connection;
  readonly #channelFor: (database: number) => string;
  readonly #connection: Connection;
  /** Wrapped, so that the same listener can subscribe twice. */
  readonly #members = new Set<{ readonly listener: BusListener }>();
  #timer: NodeJS.Timeout | undefined;
  #ticks = 0;

  /** `commands` tells where the primaries are. */
  constructor(commands: Connection, channelFor: (database: number) => string) {
    this.#commands = commands;
    this.#channelFor = channelFor;
    this.#connection = new Connection((life) => this.#dial(life), {
      isBackground: true,
      up: () => {
        this.failure = undefined;
        this.#tell((listener) => listener.up());
      },
      down: (error) => this.#down(error),
    });
  }

  get isIdle(): boolean {
    return this.#members.size === 0;
  }

  add(listener: BusListener): () => void {
    const member = { listener };
    this.#members.add(member);
    if (this.#connection.session) listener.up();
    else if (this.failure) listener.down(this.failure);
    this.#timer ??= setInterval(() => this.#tick(), TICK).unref();
    void this.attempted();
    return () => {
      if (this.#members.delete(member) && this.isIdle) this.close();
    };
  }

  /** Resolves once the subscription is up, or an attempt has failed. */
  attempted(): Promise<void> {
    return this.isIdle ? Promise.resolve() : this.#connection.open().then(ignore, ignore);
  }

  close(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#ticks = 0;
    this.#connection.close();
    this.failure = undefined;
    this.#tell((listener) => listener.down(closedError()));
    this.#members.clear();
  }

  #down(error: Error): void {
    // Retries are not reported, unless one turns up a cause that needs a person.
    const isNews = !this.failure || (isForbidden(error) && !isForbidden(this.failure));
    this.failure = error;
    if (isNews) this.#tell((listener) => listener.down(error));
  }

  #tell(news: (listener: BusListener) => void): void {
    for (const { listener } of this.#members) news(listener);
  }

  async #dial(life: AbortController): Promise<Route> {
    const commands = await this.#commands.openInBackground();
    // Every node of a cluster hears every message, so subscribers spread over them.
    const primaries = commands.reachable();
    const address = primaries[Math.floor(Math.random() * primaries.length)] ?? '';
    const channel = this.#channelFor(commands.route.database);
    const [route] = await connect(await commands.route.optionsAt(address), life, (client) =>
      client
        .subscribe(channel, (text) => this.#tell((listener) => listener.message(text)))
        .catch((error) => Promise.reject(commandError(error, `+subscribe and &${channel}`))),
    );
    return { ...route, addressOf: () => address };
  }

  #tick(): void {
    const { session } = this.#connection;
    this.#ticks++;
    if (!session) {
      if (!this.failure && this.#ticks >= TICKS_TO_START) {
        const message = `Redis did not accept a subscription within ${TICK * TICKS_TO_START} ms.`;
        this.#down(new TierError('TIER_TIMEOUT', message));
      }
      void this.attempted();
    } else if (this.#ticks % TICKS_PER_PING === 0) {
      session.send(0, ['PING']).catch((error) => session.life.abort(error));
      // A primary that was replaced goes on answering pings, but may no longer hear the messages.
      const address = session.route.addressOf(0);
      this.#commands.openInBackground().then(({ route }) => {
        if (route.primaries().includes(address)) return;
        session.life.abort(new Error(`${address} is no longer a primary`));
      }, ignore);
    }
  }
}
