import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'libsql';

export interface User {
  id: number;
  name: string;
  email: string;
}

export const SEEDED_USERS = 400;
/** What each read is made to take, in ms, so that a miss can be told from a hit. */
const QUERY_TIME = 200;
const NAMES = ['Ada', 'Alan', 'Barbara', 'Donald', 'Edsger', 'Frances', 'Grace', 'Leslie'];

/** The origin: a table of users that is slow to read. */
export class Users {
  /** The reads that this process has made. */
  queries = 0;
  readonly #db: Database.Database;

  constructor(folder: string) {
    this.#db = new Database(join(folder, 'users.db'));
    this.#db.exec('PRAGMA busy_timeout = 5000');
  }

  seed(): void {
    this.#db.exec(`PRAGMA journal_mode = WAL;
      CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT NOT NULL, email TEXT NOT NULL UNIQUE)`);
    this.#db.transaction(() => {
      for (let id = 1; id <= SEEDED_USERS; id++) {
        this.add(`${NAMES[id % NAMES.length]} ${id}`, `user${id}@example.com`);
      }
    })();
  }

  byIds(ids: number[]): Promise<User[]> {
    return this.#read('WHERE id IN (SELECT value FROM json_each(?))', JSON.stringify(ids));
  }

  newest(count: number): Promise<User[]> {
    return this.#read('ORDER BY id DESC LIMIT ?', count);
  }

  /** The new user, or undefined if the address is taken. */
  add(name: string, email: string): User | undefined {
    const { changes, lastInsertRowid } = this.#db
      .prepare('INSERT OR IGNORE INTO users (name, email) VALUES (?, ?)')
      .run(name, email);
    return changes === 0 ? undefined : { id: Number(lastInsertRowid), name, email };
  }

  close(): void {
    this.#db.close();
  }

  async #read(clause: string, parameter: string | number): Promise<User[]> {
    this.queries++;
    const select = this.#db.prepare(`SELECT id, name, email FROM users ${clause}`);
    const rows = select.all(parameter) as User[];
    await sleep(QUERY_TIME);
    return rows.map(({ id, name, email }) => ({ id, name, email }));
  }
}
