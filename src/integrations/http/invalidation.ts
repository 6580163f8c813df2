import type { CacheView } from '../../cache/view.js';
import { parseTags } from '../../policy/policy.js';
import { checkBoolean, checkOptions, invalidOption } from '../../support/validate.js';
import { checkShape } from './shape.js';

export type TagCache = Pick<CacheView, 'invalidateTags'>;

export interface InvalidationOptions<Req, Res> {
  /** The tags to invalidate. A function is called once the handler has answered. */
  tags:
    | readonly string[]
    | ((req: Req, res: Res) => readonly string[] | Promise<readonly string[]>);
  /** Fail the request if a tier misses the invalidation, which is otherwise repaired later. Default: the cache's. */
  strict?: boolean | undefined;
}

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

export function isWrite(method: string): boolean {
  return !SAFE_METHODS.has(method);
}

/** Checks the options of `owner`, and gives the function that invalidates for a request. */
export function readInvalidation<Req, Res>(
  cache: TagCache,
  options: InvalidationOptions<Req, Res>,
  owner: string,
): (req: Req, res: Res) => Promise<void> {
  checkShape(cache, 'invalidateTags', `The first argument of ${owner}`, 'a cache or a namespace');
  checkOptions(options, ['tags', 'strict'], owner);
  const { tags, strict } = options;
  if (typeof tags !== 'function' && parseTags(tags, 'tags') === undefined) {
    throw invalidOption('tags', tags, 'one or more tags, or a function that gives them');
  }
  if (strict !== undefined) checkBoolean(strict, 'strict');

  return async (req, res) => {
    const list = typeof tags === 'function' ? await tags(req, res) : tags;
    // The client's next request may go to another process, so every tier is waited for.
    await cache.invalidateTags(list, { nonBlocking: false, strict });
  };
}
