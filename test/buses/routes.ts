// The ways to a bus's server or file that the contract can break. `near` is the address that a
// fault affects, and `far` is the one for other processes.

import { openLink } from '../stores/redis/harness.js';
import { drivers } from '../stores/sqlite/drivers.js';
import { freshPath } from '../stores/sqlite/files.js';

export async function routeToServer({ port }) {
  const link = await openLink(port);
  return Object.assign(link, { near: `127.0.0.1:${link.port}`, far: `127.0.0.1:${port}` });
}

/** A file is cut by the loss of its table, and frozen, for writers, by a lock. */
export function routeToFile(driver) {
  const path = freshPath();
  const database = drivers[driver](path);
  const inOneStep = (sql) => database.exec(`BEGIN IMMEDIATE; ${sql}; COMMIT`);
  let repair = () => {};
  return {
    near: path,
    far: path,
    connections: 0,
    cut() {
      // The view keeps the buses from making the table again at once.
      inOneStep('DROP TABLE tierkeep_messages; CREATE VIEW tierkeep_messages AS SELECT 1');
      repair = () => inOneStep('DROP VIEW tierkeep_messages');
    },
    freeze() {
      database.exec('BEGIN IMMEDIATE');
      repair = () => database.exec('COMMIT');
    },
    restore: () => repair(),
  };
}
