import { checkTag } from '../../policy/policy.js';
import { TAG_PREFIX, toKey } from '../../tier/keys.js';
import type { Command, CommandContext } from './command.js';
import { EXIT } from './exit-codes.js';
import { nameOf } from './output.js';
import type { RedisAccess } from './redis-access.js';
import { emptyNamespace, literalStar, type Slip } from './slips.js';

/** How `del` and `invalidate` differ. */
interface Kind {
  readonly noun: 'key' | 'tag';
  readonly verb: string;
  /** What stands before a name in the key that Redis has for it. */
  readonly prefix: string;
  check(name: string): string;
  drop(redis: RedisAccess, names: string[]): Promise<unknown>;
  explainStar(name: string): Slip;
}

export const del: Command = (context) =>
  drop(context, {
    noun: 'key',
    verb: 'Deleted',
    prefix: '',
    check: (key) => toKey(key, '', Infinity),
    drop: ({ cache }, keys) => cache.mdel(keys),
    explainStar: literalStar,
  });

export const invalidate: Command = (context) =>
  drop(context, {
    noun: 'tag',
    verb: 'Invalidated',
    prefix: TAG_PREFIX,
    check: checkTag,
    drop: ({ cache }, tags) => cache.invalidateTags(tags),
    explainStar: (tag) => ({
      message: `The * in ${nameOf(tag)} is no pattern. Name each tag.`,
      isLikely: true,
    }),
  });

/** It is announced even if Redis holds nothing: after a DEL or a FLUSHALL, processes still do. */
async function drop({ request, redis, output }: CommandContext, kind: Kind): Promise<number> {
  const { noun, verb, prefix } = kind;
  const names = [...new Set(request.operands)].map(kind.check);
  const found = await foundIn(
    redis,
    names.map((name) => prefix + name),
  );
  // Now, before this process becomes a listener itself.
  const empty = found.includes(true) ? undefined : await emptyNamespace(redis);
  await kind.drop(redis, names);

  const starred = names.filter((name, at) => !found[at] && name.includes('*'));
  const missed = `Redis did not have it in the namespace ${nameOf(redis.keyspace.namespace)}.`;
  output.print(
    { [`${noun}s`]: names.map((name, at) => ({ [noun]: name, found: found[at] })) },
    names.map((name, at) => {
      if (found[at]) return `${verb} ${nameOf(name)} in Redis and in every process.`;
      if (empty !== undefined || starred.includes(name)) return `${nameOf(name)}: ${missed}`;
      return `${verb} ${nameOf(name)} in every process. ${missed}`;
    }),
  );
  const slips = [...starred.slice(0, 1).map(kind.explainStar), ...(empty ? [empty] : [])];
  for (const { message } of slips) output.note(message);
  return slips.some(({ isLikely }) => isLikely) ? EXIT.failed : EXIT.ok;
}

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
