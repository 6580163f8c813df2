import type { BatchCollector, Request } from '../core/callers.js';
import { serve } from '../core/load.js';
import { peek } from '../core/lookup.js';
import type { OpenScope } from '../functions/host.js';
import type { WrapOptions } from '../policy/options.js';
import { type Policy, parseTags, WRAP_OPTIONS } from '../policy/policy.js';
import { argumentKey } from '../support/argument-key.js';
import { parseDuration } from '../support/duration.js';
import { TierError } from '../support/errors.js';
import { checkText, invalidArgument } from '../support/validate.js';
import type { Entry } from '../tier/entry.js';
import { prefixFor, RESERVED_PREFIX } from '../tier/keys.js';
import type { Engine } from './engine.js';
import { bindHooks } from './hooks.js';
import { keyToRead } from './reads.js';
import type { Scope } from './scope.js';
import { clear, invalidateTags, remove, set } from './writes.js';

/**
 * `wrap` in either form. A hit in the first tier is answered before the key or the options are
 * checked: the call that stored the entry has checked them, and this is the hot path.
 */
export function wrap(
  scope: Scope,
  asked: unknown,
  loader: unknown,
  third: unknown,
  fourth: unknown,
): Promise<unknown> {
  const { engine, prefix } = scope;
  try {
    if (typeof loader !== 'function') throw invalidArgument('The loader', loader, 'a function');
    const key =
      typeof asked !== 'string' ? scope.key(asked) : prefix === '' ? asked : prefix + asked;
    const options =
      typeof third === 'object' && third !== null ? (third as WrapOptions) : undefined;
    const now = Date.now();
    const local = engine.hooks.onGet ? undefined : peek(engine, key, now);
    if (local !== undefined && (options === undefined || wantsPlainValue(options))) {
      const threshold =
        (options ? options.refreshThreshold : fourth) ?? scope.policy.refreshThreshold;
      if (countPlainHit(engine, key, local, now, threshold)) return Promise.resolve(local.value);
    }
    const policy = scope.resolveEither(third, fourth, 'wrap', WRAP_OPTIONS);
    const full = scope.fullKey(key);
    const name = options && String(asked);
    const request = { key: full, name, loader, policy, hooks: undefined } as Request;
    const isPeeked = full === key || engine.hooks.onGet;
    return submit(scope, request, isPeeked ? local : peek(engine, full, now), now);
  } catch (error) {
    return Promise.reject(error);
  }
}

/** `wrap` for a caller that has its full key and its policy ready. */
function wrapResolved(
  scope: Scope,
  key: string,
  loader: Request['loader'],
  policy: Policy,
  collector?: BatchCollector,
): Promise<unknown> {
  const { engine } = scope;
  try {
    const now = Date.now();
    const request = {
      key: scope.fullKey(key),
      name: key,
      loader,
      policy,
      hooks: undefined,
      collector,
    };
    return submit(scope, request, engine.hooks.onGet ? undefined : peek(engine, key, now), now);
  } catch (error) {
    return Promise.reject(error);
  }
}

function plainHit(engine: Engine, key: string, policy: Policy): Entry | undefined {
  if (engine.hooks.onGet || !wantsPlainValue(policy)) return undefined;
  const now = Date.now();
  const local = peek(engine, key, now);
  return local && countPlainHit(engine, key, local, now, policy.refreshThreshold)
    ? local
    : undefined;
}

function wantsPlainValue(options: Pick<WrapOptions, 'raw' | 'forceRefresh' | 'signal'>): boolean {
  return !options.raw && !options.forceRefresh && !options.signal?.aborted;
}

/** Counts the hit and says so, unless it needs more than that: a refresh, a slide, a policy. */
function countPlainHit(
  engine: Engine,
  key: string,
  entry: Entry,
  now: number,
  threshold: unknown,
): boolean {
  const margin =
    typeof threshold === 'string' ? parseDuration(threshold, 'refreshThreshold') : threshold;
  const { front } = engine.stack;
  if (typeof margin !== 'number' || !(margin >= 0 && entry.expires - now > margin)) return false;
  if (front === undefined || entry.value === undefined || entry.extras?.sliding) return false;
  engine.monitor.hit(key, entry, front, now);
  return true;
}

function submit(
  scope: Scope,
  request: Request,
  local: Entry | undefined,
  now: number,
): Promise<unknown> {
  const { hooks } = scope.engine;
  if (!hooks.any) return start(scope.engine, request, local, now);
  if (hooks.onGet) return submitAfterHooks(scope, request);
  const hooked = { ...request, hooks: bindHooks(hooks, request.key, request.key) };
  return start(scope.engine, hooked, local, now);
}

async function submitAfterHooks(scope: Scope, request: Request): Promise<unknown> {
  const key = await keyToRead(scope, request.key);
  const hooked = { ...request, key, hooks: bindHooks(scope.engine.hooks, request.key, key) };
  const now = Date.now();
  return start(scope.engine, hooked, peek(scope.engine, key, now), now);
}

/** A forced load is a write, so it comes after the earlier writes of its key. */
function start(
  engine: Engine,
  request: Request,
  local: Entry | undefined,
  now: number,
): Promise<unknown> {
  const earlier = request.policy.forceRefresh ? engine.order.cleared(request.key) : undefined;
  if (earlier === undefined) return serve(engine, request, local, now);
  return earlier.then(() => {
    const later = Date.now();
    return serve(engine, request, peek(engine, request.key, later), later);
  });
}

/** Gives each cached function a namespace of its own within `parent`. */
export function functionScopes(parent: Scope): OpenScope {
  return (name, options, owner, known) => {
    const prefix = prefixFor(checkText(name, `The name of ${owner}`));
    const scope = parent.child(prefix, options, owner, known);
    const { engine } = scope;
    const tags = clearingTags(scope);
    const policy = tags
      ? { ...scope.policy, tags: parseTags(tags, 'tags', scope.policy.tags) }
      : scope.policy;
    return {
      prefix: scope.prefix,
      policy,
      origin: engine.origin,
      plainHit: (key, own) => plainHit(engine, key, own),
      wrap: (key, loader, own, collector) => wrapResolved(scope, key, loader, own, collector),
      set: async (key, value, own) => set(scope, scope.fullKey(key), value, own),
      del: async (key) => mustLand(remove(scope, [scope.fullKey(key)], policy, false)),
      clear: () => mustLand(tags ? invalidateTags(scope, tags, policy) : clear(scope, policy)),
      batched: (event) => engine.monitor.emit('batch', event),
    };
  };
}

/** A function's `invalidate` and `clear` resolve to nothing, so they say by rejecting that they were lost. */
async function mustLand(invalidation: Promise<boolean>): Promise<void> {
  if (await invalidation) return;
  throw new TierError(
    'TIER_CLOSED',
    'A store missed this invalidation after disconnect(), so nothing will repair it. The error event has the cause.',
  );
}

/** Where a tier cannot list a function's keys, `clear()` finds them by a tag that they all carry. */
function clearingTags({ engine, prefix }: Scope): string[] | undefined {
  if (engine.stack.asyncTiers.every(({ driver }) => driver.deleteMatching !== undefined))
    return undefined;
  return [`${RESERVED_PREFIX}function:${argumentKey([prefix])}`];
}
