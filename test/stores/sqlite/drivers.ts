import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import Libsql from 'libsql';

/** Each driver by name. TIERKEEP_BETTER_SQLITE3 names a folder in which that one is installed. */
export const drivers = { libsql: (path: string) => new Libsql(path) };

const nodeSqlite = process.getBuiltinModule('node:sqlite');
if (nodeSqlite) drivers['node:sqlite'] = (path: string) => new nodeSqlite.DatabaseSync(path);

const folder = process.env.TIERKEEP_BETTER_SQLITE3;
if (folder) {
  const Database = createRequire(resolve(folder, 'package.json'))('better-sqlite3');
  drivers['better-sqlite3'] = (path: string) => new Database(path);
}
