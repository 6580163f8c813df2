import type { RedisClientOptions } from '@keyv/redis';
import { show } from '../../../support/errors.js';

/** The parameters of a query that ioredis reads, and that mean something to us. */
const PARAMETERS = ['db', 'family', 'username', 'password', 'connectionName'];

/**
 * What a URL's query says. node-redis ignores it, so `?db=2` would lead to database 0. Throws for any
 * part of the URL that would go unused. No message repeats the URL, which may hold a password. An
 * option that is given `beside` the URL comes before the query.
 */
export function optionsInQuery(text: string, beside: RedisClientOptions): RedisClientOptions {
  const { hash, password, pathname, searchParams: query, username } = new URL(text);
  if (hash !== '') throw new Error('its URL has a # part. Write a # in a password as %23');
  if (!/^(\/\d*)?$/.test(pathname)) throw new Error("its URL's path is not a database's number");
  for (const name of query.keys()) {
    // A password with a ? in it ends up here too.
    const named = /^\w+$/.test(name) && !text.slice(text.indexOf('?')).includes('@');
    if (!PARAMETERS.includes(name)) {
      throw new Error(
        `its URL has a parameter${named ? ` ${show(name)}` : ''} that would have no effect (only ${PARAMETERS.join(', ')} do)`,
      );
    }
  }
  const once = (name: string, before = ''): string | undefined => {
    const values = [...new Set([before, ...query.getAll(name)].filter(Boolean))];
    if (values.length > 1) throw new Error(`its URL gives two values for ${name}`);
    return query.has(name) ? (values[0] ?? '') : undefined;
  };
  const [db, family, name] = [
    once('db', pathname.slice(1)),
    once('family'),
    once('connectionName'),
  ];
  if (db !== undefined && !/^\d+$/.test(db)) throw new Error("its URL's db is not a number");
  if (family !== undefined && !/^[046]$/.test(family)) {
    throw new Error("its URL's family is not 0, 4 or 6");
  }
  const [ownUser, ownPassword] = [username, password].map(decodeURIComponent);
  const [user, secret] = [once('username', ownUser), once('password', ownPassword)];
  const hasLogin = user !== undefined || secret !== undefined;
  return {
    ...(db !== undefined && pathname.length <= 1 && { database: beside.database ?? Number(db) }),
    ...(family !== undefined && { socket: { family: Number(family) } }),
    ...(name && { name: beside.name ?? name }),
    ...(hasLogin && {
      username: ownUser || beside.username || user || undefined,
      password: ownPassword || beside.password || secret || undefined,
      credentialsProvider: undefined,
    }),
  };
}
