import type {
  FastifyContextConfig,
  FastifyInstance,
  FastifyPluginAsync,
  onRequestHookHandler,
  RouteOptions,
} from 'fastify';
import type { CacheView } from '../../cache/view.js';
import { checkOptions } from '../../support/validate.js';
import { warnOnce } from '../../support/warnings.js';
import type { Limiter } from '../http/admission.js';
import { checkShape } from '../http/shape.js';
import { cacheHook, type RouteCacheOptions } from './cache-route.js';
import { invalidateHook, type RouteInvalidateOptions } from './invalidate.js';
import { limitHook, type RouteLimitOptions } from './limit.js';
import { reuseBytes } from './payload.js';
import { holdFailure, noteSerialized } from './route-handler.js';

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Caches the route's responses. `true` takes the defaults. Default: false. */
    cache?: RouteCacheOptions | boolean | undefined;
    /** Invalidates tags after a write that is answered with 2xx or 3xx. Default: false. */
    invalidate?: RouteInvalidateOptions | false | undefined;
    /** Spends from a rate limiter for each request. `true` takes the defaults. Default: false. */
    limit?: RouteLimitOptions | boolean | undefined;
  }
}

export interface TierkeepOptions {
  /** The cache or namespace for routes with `config.cache` or `config.invalidate`. Default: none. */
  cache?: Pick<CacheView, 'wrap' | 'getEntry' | 'invalidateTags'> | undefined;
  /** The limiter for routes whose `config.limit` names none. Default: none. */
  limiter?: Limiter | undefined;
}

/** Fastify passes the options of `register` itself on to the plugin. */
const OPTIONS = ['cache', 'limiter', 'prefix', 'logLevel', 'logSerializers'];
/** Decorates a scope with the options of its nearest registration. */
const NEAREST = Symbol.for('tierkeep.fastify');
/** Marks the config of a route that has its hooks. */
const PREPARED = Symbol.for('tierkeep.fastify.route');

type Config = FastifyContextConfig & { [PREPARED]?: true };

/** Gives the routes of its scope `config.cache`, `config.invalidate` and `config.limit`. See `docs/fastify.md`. */
export const tierkeep: FastifyPluginAsync<TierkeepOptions> = /* @__PURE__ */ Object.assign(
  register,
  {
    // As fastify-plugin does: the hooks belong to the scope that registers the plugin.
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'tierkeep',
    [Symbol.for('plugin-meta')]: { name: 'tierkeep', fastify: '>=5' },
  },
);

async function register(app: FastifyInstance, given: TierkeepOptions): Promise<void> {
  checkOptions(given, OPTIONS, 'tierkeep/fastify');
  const options = { ...given };
  if (options.cache !== undefined || options.limiter === undefined) cacheOf(options);
  if (options.limiter !== undefined)
    checkShape(options.limiter, 'rulesFor', 'limiter', 'a rate limiter');
  app.decorate(NEAREST, options);
  const isNearest = (scope: FastifyInstance) => Reflect.get(scope, NEAREST) === options;

  app.addHook('onRoute', function (route) {
    if (isNearest(this) && optsIn(route.config)) prepare(this, route, options);
  });

  const missed = new WeakMap<object, onRequestHookHandler>();
  app.addHook('onRequest', function (request, reply, done) {
    const { config } = request.routeOptions;
    if (!optsIn(config) || PREPARED in config || !isNearest(this)) return done();
    const hook = missed.get(config) ?? hookForMissedRoute(config, config.url, options);
    missed.set(config, hook);
    hook.call(this, request, reply, done);
  });
}

function optsIn(config: Config | undefined): boolean {
  return Boolean(config?.cache || config?.invalidate || config?.limit);
}

function cacheOf({ cache }: TierkeepOptions): NonNullable<TierkeepOptions['cache']> {
  checkShape(cache, 'wrap', 'The cache option of tierkeep/fastify', 'a cache or a namespace');
  return cache as NonNullable<typeof cache>;
}

function prepare(scope: FastifyInstance, route: RouteOptions, options: TierkeepOptions): void {
  const { cache, invalidate, limit } = route.config ?? {};
  const config: Config = { ...route.config, [PREPARED]: true };
  route.config = config;
  const limiting = limit && limitHook(limit, options.limiter);
  const invalidating = invalidate && invalidateHook(cacheOf(options), invalidate);
  const caching = cache && cacheHook(cacheOf(options), cache, route);
  const append = (name: 'onRequest' | 'preHandler' | 'preSerialization', hook: unknown) => {
    // A new list, because the user's may be shared between routes.
    Object.assign(route, { [name]: [route[name] ?? [], hook].flat() });
  };

  // Plugins that were registered later add hooks too, and a hit must not skip their checks.
  scope.after(() => {
    if (invalidating) append('onRequest', invalidating);
    if (limiting) append(limiting.stage, limiting.hook);
    if (!caching) return;
    append('preHandler', caching);
    append('preSerialization', noteSerialized);
    Object.assign(route, { onSend: [holdFailure, route.onSend ?? [], reuseBytes].flat() });
  });
}

/**
 * Fastify tells a plugin nothing of the routes that were declared before it had loaded, and runs
 * their own hooks after the plugin's. A hit would skip their authentication, so there is none.
 */
function hookForMissedRoute(
  { cache, invalidate, limit }: Config,
  url: string,
  options: TierkeepOptions,
): onRequestHookHandler {
  const limiting = limit && limitHook(limit, options.limiter);
  const invalidating = invalidate && invalidateHook(cacheOf(options), invalidate);
  const effect = cache ? 'it is not cached' : 'its own hooks run after its limit';
  if (cache || limit) {
    warnOnce(
      'ROUTE_BEFORE_PLUGIN',
      `The route ${url} was declared before tierkeep/fastify had loaded, so ${effect}.`,
      'Write "await app.register(tierkeep, options)" before the route.',
    );
  }
  return function (request, reply, done) {
    const next = () => (limiting ? limiting.hook.call(this, request, reply, done) : done());
    if (invalidating) invalidating.call(this, request, reply, next);
    else next();
  };
}
