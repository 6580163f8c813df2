import type { LoadContext, WrapOptions } from '../../policy/options.js';
import type { Policy } from '../../policy/policy.js';
import { isUnshared } from '../http/loads.js';
import {
  readSharingRules,
  SHARING_OPTIONS,
  type SharingOptions,
  type SharingRules,
} from '../http/sharing-options.js';
import type { RouteCall } from '../http/wrap-route.js';
import type { CachePolicyOptions } from './route-decorators.js';
import type { Cache } from './tokens.js';

/** Where `CacheModule` leaves its options on a cache. Registered, so the ESM and CJS builds agree. */
export const MODULE_OPTIONS = Symbol.for('tierkeep.nestjs.options');
/** Where every cache of ours has its defaults. */
const POLICY = Symbol.for('tierkeep.policy');

/** A route's `@CachePolicy`, over the defaults of its cache and its module. */
export interface RouteSettings {
  /** What `wrapRoute` is to call. Undefined for a mock, or for another library's cache. */
  readonly cache: RouteCall['cache'] | undefined;
  readonly isPublic: boolean;
  readonly rules: SharingRules;
  readonly tags: CachePolicyOptions['tags'];
  readonly wrap: WrapOptions;
}

const NO_POLICY: CachePolicyOptions = {};
const known = new WeakMap<object, WeakMap<object, RouteSettings>>();

export function settingsOf(cache: Cache, policy = NO_POLICY): RouteSettings {
  const byPolicy = known.get(cache) ?? new WeakMap<object, RouteSettings>();
  let settings = byPolicy.get(policy);
  if (settings === undefined) {
    settings = readSettings(cache, policy);
    known.set(cache, byPolicy.set(policy, settings));
  }
  return settings;
}

/** The options that say who shares a response, and the rest. */
export function splitSharing<Options extends SharingOptions>(options: Options) {
  const sharing: Record<string, unknown> = {};
  const rest = { ...options };
  for (const name of SHARING_OPTIONS) {
    if (options[name] !== undefined) sharing[name] = options[name];
    delete rest[name];
  }
  return { sharing: sharing as SharingOptions, rest: rest as Omit<Options, keyof SharingOptions> };
}

function readSettings(cache: Cache, policy: CachePolicyOptions): RouteSettings {
  // Not by its methods, because a mock may have any, or be a spread copy of a real cache.
  const isOurs = Object.hasOwn(cache, POLICY);
  const ofModule = (isOurs && Reflect.get(cache, MODULE_OPTIONS)) || {};
  const defaults: Partial<Policy> = isOurs ? Reflect.get(cache, POLICY) : {};
  const { sharing, rest } = splitSharing(policy);
  const { public: isPublic = false, tags, ...wrap } = rest;
  const shouldCache = (value: unknown) =>
    !isUnshared(value) && (defaults.shouldCache === undefined || defaults.shouldCache(value));
  const hasSoftTimeout = (wrap.softTimeout ?? defaults.softTimeout ?? Infinity) !== Infinity;
  const target = hasSoftTimeout ? reloadingInBackground(cache) : cache;
  return {
    cache: isOurs ? target : undefined,
    isPublic,
    rules: readSharingRules({ ...splitSharing(ofModule).sharing, ...sharing }),
    tags,
    wrap: { ...wrap, shouldCache, negativeTtl: false, raw: true } as WrapOptions,
  };
}

/**
 * With `softTimeout`, a request may be sent the stale result at any moment, and a handler must not
 * outlive its request. So the reload of a stale result gets a request of its own from the start.
 */
function reloadingInBackground(cache: Cache): RouteCall['cache'] {
  const wrap = (key: string, loader: (context: LoadContext) => unknown, options: WrapOptions) => {
    const load = (context: LoadContext) =>
      loader(
        context.previous === undefined
          ? context
          : Object.create(context, { background: { value: true } }),
      );
    return cache.wrap(key, load, options);
  };
  return { wrap: wrap as Cache['wrap'], getEntry: (key) => cache.getEntry(key) };
}
