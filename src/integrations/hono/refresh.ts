import { type Context, Hono } from 'hono';
import { ignore } from '../../support/errors.js';
import { inBackground, nextIteration } from '../../support/timers.js';
import { VALIDATORS } from '../http/conditional.js';
import { watchRun } from '../http/loads.js';
import { markAsRefresh, markOn, type Refresh, type RequestCopy } from '../http/refresh-mark.js';
import { detachedEnv, executionOf, waitUntil } from './runtime.js';

/** Whether the cache sent this request itself, to refresh a response. A client cannot pose as one. */
export function isRefreshRequest(c: Context): boolean {
  return markOn(c) !== undefined;
}

/** A new `Request`, which passes the middleware and handlers that the client's request matched. */
export class RefreshRequest implements RequestCopy {
  readonly #c: Context;

  constructor(c: Context) {
    this.#c = c;
  }

  send(refresh: Refresh): Promise<number | undefined> {
    const c = this.#c;
    const abort = new AbortController();
    const headers = new Headers(c.req.raw.headers);
    for (const name of VALIDATORS) headers.delete(name);
    // `cf` is what Cloudflare knows of the client, such as its country.
    const init = { headers, signal: abort.signal, cf: Reflect.get(c.req.raw, 'cf') };
    const request = new Request(c.req.url, init);
    const env = detachedEnv(c);

    let loading: Promise<unknown> | undefined;
    const app = applicationOf(c, {
      ...refresh,
      fulfil(load) {
        loading = refresh.fulfil(load);
        return loading;
      },
    });
    const ask = async (): Promise<number> => {
      // The client who found the stale response is answered first.
      await nextIteration();
      const response = await app.fetch(request, env, executionOf(c));
      await loading?.catch(ignore);
      response.body?.cancel().catch(ignore);
      return response.status;
    };
    // It starts outside the async context of any request, as a client's request does.
    const over = inBackground(() => {
      const answered = new Promise<number | undefined>((resolve) => {
        ask().then(resolve, () => resolve(500));
        abort.signal.addEventListener('abort', () => resolve(undefined));
      });
      watchRun(
        answered,
        () => false,
        () => abort.abort(),
      );
      return answered;
    });
    waitUntil(c, over);
    return over;
  }

  /** The body is cancelled once the load is over, whatever its type. */
  closeIfEndless(): void {}
}

/** A context does not lead to its application, but it does name the routes that it matched. */
function applicationOf(original: Context, refresh: Refresh): Hono {
  // Not the helper in hono/route, which fails on a context that another copy of Hono made.
  const { path, matchedRoutes } = original.req;
  const app = new Hono({ getPath: () => path });
  app.use((c, next) => {
    markAsRefresh(c, refresh);
    return next();
  });
  for (const route of matchedRoutes) app.on(route.method, route.path, route.handler);
  // Only the application's own error handler knows what an error means, and it may be a 404.
  return app.onError((_error, c) => {
    refresh.leaveToClient();
    return c.body(null, 500);
  });
}
