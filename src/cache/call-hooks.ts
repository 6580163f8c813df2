import type { CallHooks, Loaded } from '../load/request.js';
import { parseTtl } from '../support/duration.js';
import { ArgumentError, ignore } from '../support/errors.js';
import type { Hooks } from './hooks.js';

/** The hooks of one `wrap`. `asked` is the caller's key, and `key` what `beforeGet` made of it. */
export function bindHooks(hooks: Hooks, asked: string, key: string): CallHooks {
  return {
    async load(run, call) {
      await hooks.before('beforeLoad', { key });
      const loaded = await around(hooks, key, run, call);
      return checkLoaded(await hooks.after('afterLoad', { key, ...loaded }));
    },
    // The value goes under the key that was read, since that is the key which the flight guards.
    beforeStore: async (loaded) =>
      checkLoaded(await hooks.before('beforeSet', { key: asked, ...loaded })),
    afterStore: async (stored) => void (await hooks.after('afterSet', { key, ...stored })),
    afterHit: async (value) => (await hooks.after('afterGet', { key, value })).value,
  };
}

/** A value and TTL as a hook left them. */
export function checkLoaded({ value, ttl }: { value: unknown; ttl: unknown }): Loaded {
  return { value, ttl: ttl === undefined ? undefined : parseTtl(ttl, 'The ttl set by a hook') };
}

function around(
  hooks: Hooks,
  key: string,
  run: () => Promise<Loaded>,
  call: Parameters<CallHooks['load']>[1],
): Promise<Loaded> {
  const chain = hooks.list('aroundLoad').reduceRight<typeof run>(
    (next, hook) => async () => {
      let loaded: Promise<Loaded> | undefined;
      const proceed = () => {
        loaded ??= next();
        const value = loaded.then((result) => result.value);
        // The failure reaches the callers through `loaded`, whether or not the hook waits for it.
        value.catch(ignore);
        return value;
      };
      await hook({ key, signal: call.signal, background: call.background, proceed });
      if (loaded !== undefined) return loaded;
      throw new ArgumentError('INVALID_ARGUMENT', 'An aroundLoad hook must call proceed().');
    },
    run,
  );
  return chain();
}
