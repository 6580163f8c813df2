// Explains a command that has found nothing, where the likely reason is a slip in how it was typed.
import type { Session } from '../../stores/redis/connection/session.js';
import { SEPARATOR } from '../../stores/redis/keyspace.js';
import { nameOf } from './output.js';
import type { RedisAccess } from './redis-access.js';
import { askIfAllowed, onEachPrimary } from './server-info.js';

/** Each primary is scanned for this many steps of about 1,000 keys. */
const MAX_STEPS = 100;
const MOST_NAMED = 10;
const CHANNEL = /^tierkeep:(\d+):(.*)$/s;

export interface Slip {
  readonly message: string;
  /** False if there is no sign that anything else was meant. */
  readonly isLikely: boolean;
}

/** Says so if the namespace has neither keys nor listeners, and names those that have. */
export function emptyNamespace(redis: RedisAccess): Promise<Slip | undefined> {
  // A node that is down must not fail a command that does not need it.
  return survey(redis).catch(() => undefined);
}

async function survey(redis: RedisAccess): Promise<Slip | undefined> {
  const { keyspace } = redis;
  const { namespace } = keyspace;
  const session = await redis.session();
  const { database } = session.route;
  const channels = await onEachPrimary(session, (address) =>
    askIfAllowed(session, address, ['PUBSUB', 'CHANNELS', 'tierkeep:*']),
  );
  if (channels.flat().includes(keyspace.channel(database))) return undefined;
  const others = new Set<string>();
  for (const channel of channels.flat()) {
    const [, number, name] = CHANNEL.exec(String(channel)) ?? [];
    if (name === undefined) continue;
    others.add(Number(number) === database ? nameOf(name) : `${nameOf(name)} (database ${number})`);
  }
  const scans = await onEachPrimary(session, (address) =>
    scan(session, address, namespace, others),
  );
  if (scans.includes('found')) return undefined;

  const keys = scans.includes('unfinished') ? 'no keys that a short scan finds' : 'no keys';
  const listeners = channels.every(Array.isArray) ? ' or listeners' : '';
  const names = [...others].sort().slice(0, MOST_NAMED).join(', ');
  const flag = namespace.startsWith('=') ? 'Write -n NAME with a space, not =.' : 'Choose with -n.';
  return {
    message: `The namespace ${nameOf(namespace)} has ${keys}${listeners} in database ${database}.${names && ` These have: ${names}. ${flag}`}`,
    isLikely: others.size > 0,
  };
}

/** Looks for a key of `namespace`, and adds the namespaces of the keys that it meets to `others`. */
async function scan(session: Session, address: string, namespace: string, others: Set<string>) {
  let cursor = '0';
  for (let step = 0; step < MAX_STEPS; step++) {
    const reply = await askIfAllowed(session, address, ['SCAN', cursor, 'COUNT', '1000']);
    if (!Array.isArray(reply)) break;
    const [next, keys] = reply as [string, string[]];
    for (const key of keys) {
      const name = key.slice(0, Math.max(0, key.indexOf(SEPARATOR)));
      if (name === namespace) return 'found';
      if (name !== '' && others.size < MOST_NAMED) others.add(nameOf(name));
    }
    cursor = next;
    if (cursor === '0') return 'none';
  }
  return 'unfinished';
}

/** For a key or a prefix with a star in it, which has matched nothing. */
export function literalStar(text: string): Slip {
  const quoted = (each: string) => `'${each.replaceAll("'", String.raw`'\''`)}'`;
  const command = /^[^*]+\*$/.test(text)
    ? `tierkeep clear --prefix ${quoted(text.slice(0, -1))}`
    : `tierkeep keys ${quoted(text)}, and give its keys to del`;
  const advice = text === '*' ? 'tierkeep clear' : command;
  return { message: `The * in ${nameOf(text)} is no pattern here. Use ${advice}.`, isLikely: true };
}
