import { vi } from 'vitest';
import { nextHandlers } from '../../../src/integrations/next/index.js';
import { settle } from '../../support/async.js';
import { watch } from '../../support/caches.js';

export const now = () => performance.timeOrigin + performance.now();

/** Runs the fake clock until the work is done, and a little beyond, so that messages arrive. */
export async function done<T>(work: Promise<T>): Promise<T> {
  const state = watch(work);
  for (let after = 0; after < 3; after += Number(state.done)) {
    await settle();
    vi.advanceTimersByTime(5);
  }
  return work;
}

export function page(html: string, ...tags: string[]) {
  return { kind: 'APP_PAGE', html, headers: { 'x-next-cache-tags': tags.join(',') } };
}

export function result(text: string, more = {}) {
  const value = new Response(text).body;
  return { value, tags: [], stale: 30, revalidate: 60, expire: 600, timestamp: now(), ...more };
}

export const PAGE = { kind: 'APP_PAGE' };

/** One Next server, which calls the handlers as Next does. */
export function instanceOn(cache, options = {}) {
  const handlers = nextHandlers(cache, { buildId: 'one', ...options });
  const request = () => new handlers.cacheHandler({});
  const functions = handlers.useCacheHandler;

  /** Looks the page up, and gives the function that ends its render. */
  async function begin(key: string) {
    const handler = request();
    await done(handler.get(key, PAGE));
    return (value, context = {}) => done(handler.set(key, value, context));
  }

  return {
    cache,
    request,
    functions,
    begin,
    render: async (key: string, value, context = {}) => (await begin(key))(value, context),
    get: (key: string) => done(request().get(key, PAGE)),
    html: async (key: string) => (await done(request().get(key, PAGE)))?.value.html,
    revalidate: (tags, durations?) => done(request().revalidateTag(tags, durations)),
    async call(key: string, text: string, more = {}) {
      await done(functions.get(key, []));
      await done(functions.set(key, Promise.resolve(result(text, more))));
    },
    async text(key: string, softTags: string[] = []) {
      const entry = await done(functions.get(key, softTags));
      return entry && new Response(entry.value).text();
    },
  };
}
