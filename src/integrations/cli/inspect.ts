import { type ClassCodec, createCodec } from '../../stores/codec/index.js';
import { hasReplyCode } from '../../stores/redis/errors.js';
import { isPlaceholder, readPlaceholder } from '../../stores/redis/lease-text.js';
import { reasonOf } from '../../support/errors.js';
import { type Entry, keptUntil, type TagStamp } from '../../tier/entry.js';
import { TAG_PREFIX } from '../../tier/keys.js';
import type { RedisAccess } from './redis-access.js';

const MOST_CLASSES = 100;
const UNKNOWN_CLASS = /the class ("(?:[^"\\]|\\.)*") is not in/;

/** What Redis holds for one key. Times are in ms, and null stands for no end. */
export interface Inspection {
  key: string;
  state: 'fresh' | 'stale' | 'expired' | 'invalidated' | 'unreadable' | 'absent';
  /** Whether a load of the key has begun and not ended. */
  loading: boolean;
  /** Nobody holds the key's lease, so that load runs without one, or its process has died. */
  unconfirmed?: true;
  /** As stored, so after any compression. */
  bytes?: number;
  /** Why it is unreadable. */
  problem?: string;
  value?: unknown;
  expires?: number | null;
  timeLeft?: number | null;
  /** For how long after its expiry it may be served stale. */
  staleWindow?: number | null;
  metadata?: unknown;
  sliding?: { ttl: number; limit: number | null } | undefined;
  tags?: { tag: string; holds: boolean }[];
}

/** Reads with plain GETs, because a cache's own reads extend sliding entries and tags. */
export async function inspectKey(redis: RedisAccess, key: string): Promise<Inspection> {
  const { keyspace } = redis;
  const [stored, loading] = await Promise.all([
    read(redis, key),
    redis.exists(keyspace.leaseKey(key)),
  ]);
  if (stored === null) return { key, state: 'absent', loading };
  if (stored === 'other type') {
    return { key, state: 'unreadable', loading, problem: 'It is not a Redis string.' };
  }
  const text = stored.toString();
  if (isPlaceholder(text)) {
    const { loads, hasTurn } = readPlaceholder(text, Date.now());
    if (loading || hasTurn) return { key, state: 'absent', loading: true };
    if (loads === 0) return { key, state: 'absent', loading };
    return { key, state: 'absent', loading: true, unconfirmed: true };
  }

  const bytes = stored.length;
  const entry = await decode(text);
  if (typeof entry === 'string') {
    return { key, state: 'unreadable', loading, bytes, problem: entry, value: text };
  }
  const { expires, value, extras } = entry;
  const tags = await Promise.all((extras?.tags ?? []).map((stamp) => checkTag(redis, stamp)));
  const now = Date.now();
  const until = keptUntil(entry);
  const byTime = now >= until ? 'expired' : now >= expires ? 'stale' : 'fresh';
  return {
    key,
    state: tags.every(({ holds }) => holds) ? byTime : 'invalidated',
    loading,
    bytes,
    value,
    expires: finite(expires),
    timeLeft: finite(Math.max(0, expires - now)),
    staleWindow: until > expires ? finite(until - expires) : 0,
    metadata: extras?.metadata,
    sliding: extras?.sliding && { ttl: extras.sliding.ttl, limit: finite(extras.sliding.limit) },
    tags,
  };
}

function read(redis: RedisAccess, key: string): Promise<Buffer | null | 'other type'> {
  return redis.bytesAt(redis.keyspace.fullKey(key)).catch((error) => {
    if (hasReplyCode(error, 'WRONGTYPE')) return 'other type' as const;
    throw error;
  });
}

/** A tag holds while Redis has the token that it had when the entry's value was loaded. */
async function checkTag(redis: RedisAccess, [tag, token]: TagStamp) {
  const stored = await read(redis, TAG_PREFIX + tag);
  const record = Buffer.isBuffer(stored) ? await decode(stored.toString()) : undefined;
  const holds =
    typeof record === 'object' && record.value === token && Date.now() < keptUntil(record);
  return { tag, holds };
}

/** The entry, or why it cannot be read. The application's classes are not here, so each gets a stand-in. */
async function decode(text: string): Promise<Entry | string> {
  const classes: ClassCodec[] = [];
  for (;;) {
    try {
      return await createCodec({ classes }).decodeCompressed(text);
    } catch (error) {
      const quoted = UNKNOWN_CLASS.exec(reasonOf(error))?.[1];
      const name: string = quoted === undefined ? '' : JSON.parse(quoted);
      const isNew =
        name !== '' && name.isWellFormed() && classes.every((each) => each.name !== name);
      if (!isNew || classes.length === MOST_CLASSES) return reasonOf(error);
      classes.push({
        class: class {},
        name,
        encode: () => undefined,
        decode: (data) => ({ class: name, data }),
      });
    }
  }
}

function finite(time: number): number | null {
  return time === Infinity ? null : time;
}
