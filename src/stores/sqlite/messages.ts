import { prepare, type SqliteDatabase, type Statement } from './driver.js';
import { inTransaction } from './schema.js';

const MAX_MESSAGES = 10_000;
const MAX_BYTES = 16 * 2 ** 20;
const MAX_AGE = 60_000;
/** How much one read takes, so that a reader who is far behind does not hold up the event loop. */
const MESSAGES_PER_READ = 200;

// It is no part of the store's schema, so a release that does not know it still opens the file.
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS tierkeep_messages (
    channel TEXT NOT NULL,
    number INTEGER NOT NULL,
    sent INTEGER NOT NULL,
    total INTEGER NOT NULL,
    text TEXT NOT NULL,
    UNIQUE (channel, number)
  )`;

export interface Message {
  readonly number: number;
  readonly text: string;
}

/** One channel's messages, numbered without a gap. Old ones are removed, but never the newest. */
export class MessageLog {
  readonly #channel: string;
  readonly #newest: Statement;
  readonly #after: Statement;
  readonly #insert: Statement;
  readonly #trim: Statement;

  constructor(database: SqliteDatabase, channel: string) {
    const listed = "SELECT name FROM sqlite_master WHERE name = 'tierkeep_messages'";
    const isPresent = prepare(database, listed).all().length > 0;
    database.exec('PRAGMA journal_mode = WAL');
    if (!isPresent) inTransaction(database, () => database.exec(SCHEMA));
    const own = 'FROM tierkeep_messages WHERE channel = ?';
    this.#channel = channel;
    this.#newest = prepare(database, `SELECT number, total ${own} ORDER BY number DESC LIMIT 1`);
    this.#after = prepare(
      database,
      `SELECT number, text ${own} AND number > ? ORDER BY number LIMIT ${MESSAGES_PER_READ}`,
    );
    this.#insert = prepare(database, 'INSERT INTO tierkeep_messages VALUES (?, ?, ?, ?, ?)');
    // The search ends at the first row that may stay, so it costs no more than what it removes.
    const firstKept = `SELECT number ${own} AND number > ? AND total > ? AND sent > ? ORDER BY number LIMIT 1`;
    this.#trim = prepare(database, `DELETE ${own} AND number < (${firstKept})`);
  }

  /** The number of the last message, or 0. */
  newest(): number {
    return Number(this.#newest.get(this.#channel)?.number ?? 0);
  }

  after(number: number): Message[] {
    const rows = this.#after.all(this.#channel, number);
    return rows.map((row) => ({ number: Number(row.number), text: String(row.text) }));
  }

  /** Call it within a transaction. */
  append(text: string, now: number): void {
    const channel = this.#channel;
    const last = this.#newest.get(channel);
    const number = Number(last?.number ?? 0) + 1;
    const total = Number(last?.total ?? 0) + Buffer.byteLength(text);
    this.#insert.run(channel, number, now, total, text);
    this.#trim.run(channel, channel, number - MAX_MESSAGES, total - MAX_BYTES, now - MAX_AGE);
  }
}
