import { createCache } from '../../cache/cache-manager.js';
import { checkCache } from '../../cache/check-cache.js';
import type { CacheView } from '../../cache/view.js';
import { type Duration, parseTtl } from '../../support/duration.js';
import { inBackground } from '../../support/timers.js';
import { checkCount, checkOptions, checkText, invalidOption } from '../../support/validate.js';
import type { FunctionHandler, PageHandlerClass } from './contracts.js';
import { Entries } from './entries.js';
import { functionHandler } from './function-handler.js';
import { pageHandlerClass } from './page-handler.js';

export interface NextHandlersOptions {
  /** The namespace of the cache that holds this application's entries. Default: `'next'`. */
  namespace?: string;
  /** The longest that anything is kept, also a page that Next would keep for ever. Default: `'7d'`. */
  ttl?: Duration;
  /** Keeps the pages of two builds apart. Default: Next's build id and `deploymentId`. */
  buildId?: string;
  /** The largest result of a `'use cache'` function that is stored. Default: 16 MiB. */
  maxBodyBytes?: number;
}

export interface NextHandlers {
  /** The default export of the file that `cacheHandler` names: pages, routes and `fetch`. */
  cacheHandler: PageHandlerClass;
  /** The default export of a file that `cacheHandlers` names: `'use cache'`. */
  useCacheHandler: FunctionHandler;
}

const OPTIONS = ['namespace', 'ttl', 'buildId', 'maxBodyBytes'];

/** By namespace. It is global because Next may load a module several times in one process. */
const OPENED: unique symbol = Symbol.for('tierkeep.next.1');
const shared = globalThis as { [OPENED]?: Map<string, Entries> };

/**
 * Next's two cache handlers over a cache. A function that gives the cache is called on first use,
 * once for each process and namespace, and never by `next build`.
 */
export function nextHandlers(
  cache: CacheView | (() => CacheView),
  options: NextHandlersOptions = {},
): NextHandlers {
  const subject = 'The cache of nextHandlers';
  if (typeof cache !== 'function') checkCache(cache, subject);
  checkOptions(options, OPTIONS, 'nextHandlers');
  const namespace = checkText(options.namespace ?? 'next', 'namespace');
  const ttl = parseTtl(options.ttl ?? '7d', 'ttl');
  if (ttl === Infinity) {
    throw invalidOption('ttl', options.ttl, "a finite duration, so that old builds' pages go");
  }
  const maxBodyBytes = checkCount(options.maxBodyBytes ?? 16 * 2 ** 20, 'maxBodyBytes');
  const given = options.buildId ?? undefined;
  const buildId = given === undefined ? undefined : checkText(given, 'buildId');
  const isBuilding = process.env.NEXT_PHASE === 'phase-production-build';

  function open(): Entries {
    if (isBuilding) return new Entries(createCache(), namespace, ttl);
    if (typeof cache !== 'function') return new Entries(cache, namespace, ttl);
    shared[OPENED] ??= new Map();
    const opened =
      shared[OPENED].get(namespace) ?? new Entries(checkCache(cache(), subject), namespace, ttl);
    shared[OPENED].set(namespace, opened);
    return opened;
  }

  let opened: Entries | undefined;
  const entries = () => (opened ??= inBackground(open));
  return {
    cacheHandler: pageHandlerClass(entries, isBuilding ? 'building' : buildId),
    useCacheHandler: functionHandler(entries, maxBodyBytes),
  };
}
