import { LRUCache } from 'lru-cache';
import type { CacheView } from '../../cache/view.js';
import { nodeOf, noteCaller } from '../../origin/nesting.js';
import type { LoadContext, RawEntry, WrapOptions } from '../../policy/options.js';
import { ignore } from '../../support/errors.js';
import { startTimer, unref } from '../../support/timers.js';
import { ABORTED, handlerFailed, isUnshared, type Unshared } from './loads.js';
import type { Refresh, RequestCopy, RouteLoad } from './refresh-mark.js';

export interface RouteCall {
  readonly cache: Pick<CacheView, 'wrap' | 'getEntry'>;
  /** The key to look up: `routeKey`, or that of one of its variants. */
  readonly key: string;
  /** The key that the request looks up first. A refresh must arrive at the same one. */
  readonly routeKey: string;
  /** Their `shouldCache` must refuse an `Unshared`. */
  readonly options: WrapOptions;
  /** What the request carries, if it is itself a refresh. */
  readonly refresh: Refresh | undefined;
  /** Undefined if the request cannot be copied. */
  readonly copy: RequestCopy | undefined;
  /** Called only while the request is unanswered. Its client gets the handler's answer, unless that fails. */
  readonly load: RouteLoad;
  /** Whether a value is stale by rules of its own, although its entry has not expired. */
  readonly isStale?: (value: unknown) => boolean;
}

/** The refreshes of one cache that clients' own requests have to do. */
interface ForegroundRefreshes {
  /** Keys whose refresh could not be done in the background, and falls to their next request. */
  readonly due: LRUCache<string, true>;
  /** Keys that a request is refreshing now. Other requests get the stale copy. */
  readonly running: Set<string>;
}

const MAX_DUE_KEYS = 1000;
/**
 * How long a refresh request may take to reach its route. Earlier middleware may be waiting for a
 * pooled connection, while those who hold the connections wait for this load or its place in a limit.
 */
const MAX_TIME_TO_ROUTE = 3000;
const NOT_LOADED: Unshared = { unshared: ABORTED };
/** As a stale window, this leaves the entry's own as the only limit. */
const WHILE_KEPT = 365 * 86_400_000;

const foreground = new WeakMap<object, ForegroundRefreshes>();

/**
 * `wrap` for a route. A handler never runs for a request that has been answered, because earlier
 * middleware has cleaned up by then. A background load sends a new request through the application
 * instead. Where it cannot, the request that found the stale entry runs the handler before it answers.
 */
export async function wrapRoute(call: RouteCall): Promise<RawEntry<unknown>> {
  const { cache, key, refresh, load } = call;
  if (refresh !== undefined) {
    const loading = refresh.routeKey === call.routeKey ? refresh.fulfil(load) : undefined;
    return { value: await (loading ?? { unshared: 'refresh' }), expires: undefined };
  }

  const due = foreground.get(cache)?.due.has(key) === true;
  const copy = due ? undefined : call.copy;
  let answered = false;
  let loaded = false;
  let replacing = false;
  const loadHere = (context: LoadContext): unknown => {
    loaded = true;
    foreground.get(cache)?.due.delete(key);
    return load(context);
  };
  const loader = (context: LoadContext): unknown => {
    // The handler can run only once, and the forced load that has superseded this one needs it.
    if (replacing) return NOT_LOADED;
    // A value that is stale by its own rules is replaced below, by one request at a time.
    if (context.background && copy === undefined && !answered && call.isStale?.(context.previous)) {
      return NOT_LOADED;
    }
    const inBackground = answered || (context.background && copy !== undefined);
    return inBackground ? loadInBackground(call, copy, context) : loadHere(context);
  };
  try {
    const options = call.options.raw ? call.options : { ...call.options, raw: true };
    const found = await cache.wrap<unknown>(key, loader, options as WrapOptions & { raw: true });
    if (copy !== undefined || found.value === undefined || isUnshared(found.value)) return found;
    const expired = found.expires !== undefined && found.expires <= Date.now();
    if (!expired && (loaded || !(due || call.isStale?.(found.value)))) return found;

    const { running } = foregroundOf(cache);
    if (running.has(key)) return found;
    running.add(key);
    replacing = !expired;
    const renewal = expired ? awaitLoad(call) : replaceFresh(call, found, loadHere);
    const renewed = await renewal.finally(() => running.delete(key));
    return isUnshared(renewed.value) && !loaded ? found : renewed;
  } finally {
    answered = true;
  }
}

/**
 * The stale hit has started a load with the route's options. This joins it as a caller who takes a
 * stale value only after a failure. If the load has not started, as in a pause after failures,
 * nothing is loaded in its place.
 */
function awaitLoad({ cache, key, options }: RouteCall): Promise<RawEntry<unknown>> {
  return cache.wrap<unknown>(key, () => NOT_LOADED, {
    ...options,
    staleWhileRevalidate: 0,
    staleIfError: WHILE_KEPT,
    refreshThreshold: 0,
    rateLimit: false,
    circuitBreaker: false,
    concurrency: false,
    raw: true,
  });
}

/** A refresh ahead of expiry. If it fails, the entry is read again, in case it was invalidated. */
async function replaceFresh(
  { cache, key, options }: RouteCall,
  found: RawEntry<unknown>,
  loader: RouteLoad,
): Promise<RawEntry<unknown>> {
  const load = (context: LoadContext) =>
    loader(Object.create(context, { previous: { value: found.value } }));
  try {
    return await cache.wrap<unknown>(key, load, { ...options, forceRefresh: true, raw: true });
  } catch (error) {
    const entry = await cache.getEntry(key);
    if (entry === undefined) throw error;
    return { value: entry.value, expires: entry.expires };
  }
}

function loadInBackground(
  { cache, key, routeKey }: RouteCall,
  copy: RequestCopy | undefined,
  context: LoadContext,
): unknown {
  const leaveToNextRequest = (): Unshared => {
    foregroundOf(cache).due.set(key, true);
    return NOT_LOADED;
  };
  if (copy === undefined) return leaveToNextRequest();

  const asPartOfLoad = linkToLoad(context);
  return new Promise((resolve, reject) => {
    let waiting = true;
    /** Earlier middleware kept the copy from the route, perhaps for a token that works only once. */
    const giveUp = (status = 0): void => {
      if (!waiting) return;
      waiting = false;
      const outcome = leaveToNextRequest();
      if (status >= 500) reject(handlerFailed(status));
      else resolve(outcome);
    };
    const timer = unref(startTimer(giveUp, MAX_TIME_TO_ROUTE));
    const fulfil = (load: RouteLoad): Promise<unknown> | undefined => {
      if (!waiting) return undefined;
      waiting = false;
      const loading = asPartOfLoad(async () => load(context));
      loading.then(resolve, reject).then(() => copy.closeIfEndless(), ignore);
      return loading;
    };
    void copy.send({ routeKey, fulfil, leaveToClient: leaveToNextRequest }).then((status) => {
      clearTimeout(timer);
      giveUp(status);
      // A handler that has not answered by now has lost its connection.
      resolve(NOT_LOADED);
    });
  });
}

/**
 * A refresh request has an async context of its own. Its handler's own calls of `wrap` must still
 * count as part of the running load, or they would queue for the place that this load holds.
 */
function linkToLoad({ key, signal }: LoadContext): <T>(run: () => Promise<T>) => Promise<T> {
  const call = { key, signal, background: false, onJoin: ignore };
  noteCaller(call);
  const node = nodeOf(call);
  // It has none unless a limit or a circuit is in use, and then nothing needs tracking.
  if (node.ancestors().size === 0) return (run) => run();
  return (run) => node.enter(run).finally(() => node.end());
}

function foregroundOf(cache: object): ForegroundRefreshes {
  let refreshes = foreground.get(cache);
  if (refreshes === undefined) {
    refreshes = { due: new LRUCache({ max: MAX_DUE_KEYS }), running: new Set() };
    foreground.set(cache, refreshes);
  }
  return refreshes;
}
