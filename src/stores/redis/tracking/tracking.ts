import { ignore, TierError } from '../../../support/errors.js';
import { warnOnce } from '../../../support/warnings.js';
import type { BusListener } from '../../../tier/bus.js';
import { LIMIT_PREFIX } from '../../../tier/keys.js';
import { encodeMessage } from '../../../tier/message.js';
import type { ReadResult } from '../../../tier/operations.js';
import type { Codec } from '../../codec/index.js';
import { Subscriber } from '../../subscriber.js';
import { decodeStored } from '../commands.js';
import { connect } from '../connection/client.js';
import type { Connection } from '../connection/connection.js';
import type { Session } from '../connection/session.js';
import {
  closedError,
  connectionError,
  hasReplyCode,
  isErrorReply,
  isOutOfStep,
} from '../errors.js';
import type { Keyspace } from '../keyspace.js';
import { peekKeys } from '../reads.js';
import { watchStart } from '../start-watch.js';
import { type Feed, LAYOUT_LIFE } from '../subscription.js';
import { connectTracked, NoTracking } from './connect.js';
import { Reports } from './reports.js';

/**
 * Stands in for a store's subscription. It has Redis track the keys that the connections for commands
 * read, and takes the end of any of those for a gap. Where the server refuses, it hands its listeners
 * to the subscription after all.
 */
export class Tracking implements Feed {
  /** Undefined once it has fallen back. */
  reports: Reports | undefined;
  /** Why it has fallen back, if it has. */
  warning: string | undefined;
  readonly #connection: Connection;
  readonly #keyspace: Keyspace;
  readonly #codec: Codec;
  readonly #broadcast: Feed;
  readonly #subscriber: Subscriber;
  readonly #members = new Set<{ readonly listener: BusListener; leave: () => void }>();
  #isUp = false;
  #startTimer: NodeJS.Timeout | undefined;

  constructor(connection: Connection, keyspace: Keyspace, codec: Codec, broadcast: Feed) {
    this.#connection = connection;
    this.#keyspace = keyspace;
    this.#codec = codec;
    this.#broadcast = broadcast;
    this.#subscriber = new Subscriber({
      connect: () => void this.#start(),
      ping: () => this.#heartbeat(),
      close: () => {
        clearInterval(this.#startTimer);
        this.#startTimer = undefined;
        this.#isUp = false;
      },
    });
    this.reports = new Reports({
      tell: (writer, notice) => this.#subscriber.message(encodeMessage(writer, notice)),
      read: (key) => this.#read(key),
    });
  }

  get failure(): Error | undefined {
    return (this.reports ? this.#subscriber : this.#broadcast).failure;
  }

  add(listener: BusListener): () => void {
    const member = {
      listener,
      leave: (this.reports ? this.#subscriber : this.#broadcast).add(listener),
    };
    this.#members.add(member);
    return () => {
      this.#members.delete(member);
      member.leave();
    };
  }

  async attempted(): Promise<void> {
    if (this.reports && !this.#subscriber.isIdle) {
      // A caller waits for this, so it keeps the process alive.
      await Promise.all([this.#connection.open().catch(ignore), this.#start()]);
    }
    await this.#broadcast.attempted();
  }

  close(): void {
    this.#members.clear();
    this.#subscriber.close(closedError());
    this.#broadcast.close();
  }

  /** Makes each connection for commands. */
  readonly connect: typeof connect = async (options, life, greet) => {
    if (this.reports === undefined) return connect(options, life, greet);
    try {
      const connected = await connectTracked(options, life, greet, (name) => this.#report(name));
      life.signal.addEventListener('abort', () => {
        if (this.#isUp) this.#down(connectionError(life.signal.reason));
      });
      return connected;
    } catch (error) {
      if (!(error instanceof NoTracking)) throw error;
      // If this fails too, it was not tracking that the server refused.
      const connected = await connect(options, life, greet);
      this.#fallBack(error.message);
      return connected;
    }
  };

  #report(name: Buffer | null): void {
    const { reports } = this;
    const keyspace = this.#keyspace;
    const fullKey = name?.toString();
    if (fullKey === undefined) reports?.flushed();
    else if (fullKey.startsWith(keyspace.leaseHead))
      reports?.leaseChanged(keyspace.keyOfLease(fullKey));
    else if (fullKey.startsWith(keyspace.prefix)) {
      const key = keyspace.keyOf(fullKey);
      if (!key.startsWith(LIMIT_PREFIX)) reports?.changed(key);
    }
  }

  async #read(key: string): Promise<ReadResult> {
    const [stored] = await peekKeys(await this.#connection.use(), [this.#keyspace.fullKey(key)]);
    return decodeStored(stored, this.#codec, Date.now());
  }

  async #start(): Promise<void> {
    if (this.#isUp) return;
    this.#startTimer ??= watchStart(
      () => this.#connection.progress(''),
      (error) => this.#down(error),
    );
    const askedAt = Date.now();
    // A connection that has just answered its login needs no ping, unless it may be out of step.
    const isProven = !this.#connection.session && !isOutOfStep(this.failure);
    try {
      const session = await this.#connection.openInBackground();
      if (!isProven) await pingAll(session);
    } catch (error) {
      if (!this.#isUp) this.#down(error as Error);
      return;
    }
    if (this.#isUp || this.#subscriber.isIdle) return;
    clearInterval(this.#startTimer);
    this.#isUp = true;
    this.reports?.reset();
    this.#subscriber.up(askedAt);
  }

  async #heartbeat(): Promise<void> {
    const { session } = this.#connection;
    const answered = this.reports?.beat();
    try {
      if (session === undefined) throw closedError();
      // While Redis cannot save it takes no deletes, so what memory holds alone cannot go stale.
      if (await pingAll(session)) answered?.();
    } catch (error) {
      if (this.#isUp) this.#down(error as Error);
      throw error;
    }
    // A primary that was replaced may go on answering. A new layout closes the connection to it.
    if (session.route.clustered) session.route.refresh(LAYOUT_LIFE).catch(ignore);
  }

  #down(error: Error): void {
    this.#isUp = false;
    if (!this.#subscriber.isIdle) this.#subscriber.down(error);
  }

  #fallBack(reason: string): void {
    if (this.reports === undefined) return;
    this.reports = undefined;
    this.warning = `Redis does not track keys (${reason}). The store listens to the broadcast instead, and so hears only of writes that go through tierkeep.`;
    warnOnce('NO_TRACKING', this.warning, 'Leave out tracking: true for this server.');
    if (this.#isUp) this.#down(new TierError('TIER_UNSUPPORTED', this.warning));
    for (const member of this.#members) {
      member.leave();
      member.leave = this.#broadcast.add(member.listener);
    }
  }
}

/** Pings on each open connection. Resolves to false if a server has answered that it cannot save. */
async function pingAll(session: Session): Promise<boolean> {
  const { route } = session;
  const open = route.clustered ? route.connected() : [];
  const ping = (address: string): Promise<boolean> =>
    session.sendTo(address, ['PING']).then(
      () => true,
      (error) => {
        if (!isErrorReply(error) || isOutOfStep(error)) throw error;
        return !hasReplyCode(error, 'MISCONF');
      },
    );
  const addresses = open.length > 0 ? open : session.reachable().slice(0, 1);
  return (await Promise.all(addresses.map(ping))).every(Boolean);
}
