import { checkTag } from '../../policy/policy.js';
import { TAG_PREFIX, toKey } from '../../tier/keys.js';
import type { Command } from './command.js';
import { EXIT } from './exit-codes.js';
import { nameOf } from './output.js';
import type { RedisAccess } from './redis-access.js';

// Both are announced even if Redis holds nothing: after a DEL or a FLUSHALL, processes still do.

export const del: Command = async ({ request, redis, output }) => {
  const keys = [...new Set(request.operands)].map((key) => toKey(key, '', Infinity));
  const found = await foundIn(redis, keys);
  await redis.cache.mdel(keys);
  output.print(
    { keys: keys.map((key, at) => ({ key, found: found[at] })) },
    keys.map((key, at) => report(redis, `Deleted ${nameOf(key)}`, found[at])),
  );
  return EXIT.ok;
};

export const invalidate: Command = async ({ request, redis, output }) => {
  const tags = [...new Set(request.operands)].map(checkTag);
  const found = await foundIn(
    redis,
    tags.map((tag) => TAG_PREFIX + tag),
  );
  await redis.cache.invalidateTags(tags);
  output.print(
    { tags: tags.map((tag, at) => ({ tag, found: found[at] })) },
    tags.map((tag, at) => report(redis, `Invalidated ${nameOf(tag)}`, found[at])),
  );
  return EXIT.ok;
};

async function foundIn(redis: RedisAccess, keys: readonly string[]): Promise<boolean[]> {
  const found: boolean[] = [];
  for (let from = 0; from < keys.length; from += 1000) {
    const some = keys.slice(from, from + 1000);
    found.push(
      ...(await Promise.all(some.map((key) => redis.exists(redis.keyspace.fullKey(key))))),
    );
  }
  return found;
}

/** Names the namespace when nothing was found, because a wrong one is the usual reason. */
function report({ keyspace }: RedisAccess, done: string, found: boolean | undefined): string {
  if (found) return `${done} in Redis and in every process.`;
  return `${done} in every process. Redis did not have it in the namespace ${nameOf(keyspace.namespace)}.`;
}
