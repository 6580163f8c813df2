import { type Duration, parseDuration } from '../../support/duration.js';
import { reasonOf, TierError, TierkeepError } from '../../support/errors.js';
import { nextIteration, startIdleInterval } from '../../support/timers.js';
import { checkOptions, checkText, invalidOption } from '../../support/validate.js';
import type { Bus, BusListener } from '../../tier/bus.js';
import { Subscriber } from '../subscriber.js';
import { checkDatabase, SqliteConnection } from './connection.js';
import type { SqliteDatabase } from './driver.js';
import { MessageLog } from './messages.js';

const LONGEST_POLL_INTERVAL = 1000;

export interface SqliteBusOptions {
  /** Every cache of the same data must share it, and no other may. Default: `'tierkeep'`. */
  readonly channel?: string | undefined;
  /** How often to look for messages, from 1 ms to 1 s. Default: 75 ms. */
  readonly pollInterval?: Duration | undefined;
  /** How long a message waits for another process's lock, off the event loop. Default: `'5s'`. */
  readonly busyTimeout?: Duration | undefined;
}

/**
 * Carries invalidations between the processes of one machine, through a log in a SQLite file.
 *
 * @param database As for `sqliteStore`, and usually the same.
 */
export function sqliteBus(database: string | SqliteDatabase, options: SqliteBusOptions = {}): Bus {
  checkDatabase(database, 'sqliteBus');
  checkOptions(options, ['channel', 'pollInterval', 'busyTimeout'], 'sqliteBus');
  const channel = checkText(options.channel ?? 'tierkeep', 'channel');
  // Some drivers end a text at that character, so two channels would be one.
  if (channel.includes('\0')) throw invalidOption('channel', channel, 'text with no character 0');
  const pollInterval = parseDuration(options.pollInterval ?? 75, 'pollInterval');
  if (pollInterval < 1 || pollInterval > LONGEST_POLL_INTERVAL) {
    throw invalidOption('pollInterval', options.pollInterval, 'between 1 ms and 1 s');
  }
  const busyTimeout = parseDuration(options.busyTimeout ?? '5s', 'busyTimeout');
  const setUp = (opened: SqliteDatabase) => new MessageLog(opened, channel);
  const connection = new SqliteConnection(database, 'sqliteBus', busyTimeout, setUp);
  connection.check();
  connection.close();
  return new SqliteBus(connection, pollInterval);
}

/** One unbroken reading of the log. */
interface Cursor {
  /** The last message that was passed on. Undefined until the reading has begun. */
  last: number | undefined;
  reading: Promise<void> | undefined;
  readonly timer: NodeJS.Timeout;
}

class SqliteBus implements Bus {
  readonly #connection: SqliteConnection<MessageLog>;
  readonly #subscriber: Subscriber;
  #cursor: Cursor | undefined;
  #publishing = 0;

  constructor(connection: SqliteConnection<MessageLog>, pollInterval: number) {
    this.#connection = connection;
    this.#subscriber = new Subscriber({
      connect: () => {
        if (this.#cursor !== undefined) return;
        const timer = startIdleInterval(() => void this.#poll(), pollInterval);
        this.#cursor = { last: undefined, reading: undefined, timer };
        void this.#poll();
      },
      // A reading that is under way may have begun too early to vouch for this moment.
      ping: async () => {
        await this.#cursor?.reading;
        await this.#poll();
      },
      close: () => {
        this.#stopReading();
        this.#closeIfIdle();
      },
    });
  }

  async publish(text: string): Promise<void> {
    this.#publishing++;
    try {
      await this.#connection.write((log) => log.append(text, Date.now()));
    } catch (error) {
      throw describe(error);
    } finally {
      this.#publishing--;
      this.#closeIfIdle();
    }
  }

  subscribe(listener: BusListener): () => void {
    return this.#subscriber.add(listener);
  }

  /** Never rejects. */
  #poll(): Promise<void> | undefined {
    const cursor = this.#cursor;
    if (cursor === undefined) return undefined;
    cursor.reading ??= this.#readToEnd(cursor)
      .catch((error) => {
        if (this.#cursor !== cursor) return;
        this.#stopReading();
        // The next attempt makes the table again, if that is what has gone.
        if (this.#publishing === 0) this.#connection.close();
        this.#subscriber.down(describe(error));
      })
      .finally(() => {
        cursor.reading = undefined;
      });
    return cursor.reading;
  }

  async #readToEnd(cursor: Cursor): Promise<void> {
    const askedAt = Date.now();
    const newest = await this.#connection.read((log) => log.newest());
    if (this.#cursor !== cursor) return;
    if (cursor.last === undefined) {
      cursor.last = newest;
      this.#subscriber.up(askedAt);
    }
    while (cursor.last !== newest) {
      const last: number = cursor.last;
      const messages = await this.#connection.read((log) => log.after(last));
      if (this.#cursor !== cursor) return;
      // Messages were removed before we read them, or someone has emptied the table.
      if (messages[0]?.number !== last + 1) return this.#skipTo(cursor, newest, askedAt);
      for (const { number, text } of messages) {
        if (number > newest) break;
        cursor.last = number;
        this.#subscriber.message(text);
      }
      if (cursor.last !== newest) await nextIteration();
      if (this.#cursor !== cursor) return;
    }
  }

  #skipTo(cursor: Cursor, newest: number, askedAt: number): void {
    const message = 'This process fell behind the log of sqliteBus, and has missed messages.';
    this.#subscriber.down(new TierError('TIER_OVERFLOW', message));
    cursor.last = newest;
    if (this.#cursor === cursor) this.#subscriber.up(askedAt);
  }

  #stopReading(): void {
    clearInterval(this.#cursor?.timer);
    this.#cursor = undefined;
  }

  #closeIfIdle(): void {
    if (this.#publishing === 0 && this.#subscriber.isIdle) this.#connection.close();
  }
}

function describe(cause: unknown): Error {
  if (cause instanceof TierkeepError) return cause;
  return new TierError('TIER_FAILED', `sqliteBus failed: ${reasonOf(cause)}`, { cause });
}
