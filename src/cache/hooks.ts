import { Hookified } from 'hookified';
import type { CallHooks, Loaded } from '../core/callers.js';
import { type Duration, parseTtl } from '../support/duration.js';
import { ArgumentError, ignore } from '../support/errors.js';
import { checkFunction, checkName } from '../support/validate.js';

export interface HookItem {
  key: string;
  value: unknown;
  /** Undefined leaves it to each store. */
  ttl: Duration | undefined;
}

/**
 * Every hook and its context. A hook changes an operation by assigning to the context's writable
 * properties. Keys include the prefix of a namespace.
 */
export interface CacheHooks {
  beforeGet: { key: string };
  /** `value` is undefined for a miss. */
  afterGet: { readonly key: string; value: unknown };
  beforeGetMany: { keys: string[] };
  afterGetMany: { readonly keys: readonly string[]; values: unknown[] };
  beforeSet: HookItem;
  afterSet: Readonly<HookItem>;
  beforeSetMany: { items: HookItem[] };
  afterSetMany: { readonly items: readonly Readonly<HookItem>[] };
  beforeDelete: { key: string };
  afterDelete: { readonly key: string };
  beforeDeleteMany: { keys: string[] };
  afterDeleteMany: { readonly keys: readonly string[] };
  /** `pattern` is undefined when the whole cache is cleared. */
  beforeClear: { readonly pattern: string | undefined };
  afterClear: { readonly pattern: string | undefined };
  beforeLoad: { readonly key: string };
  afterLoad: { readonly key: string; value: unknown; ttl: Duration | undefined };
  /**
   * Must call `proceed` once, which runs the loader in the hook's async context. For tracing.
   * `signal` and `background` are the loader's: one that has timed out may never settle.
   */
  aroundLoad: {
    readonly key: string;
    readonly signal: AbortSignal;
    readonly background: boolean;
    proceed(): Promise<unknown>;
  };
}

export type HookName = keyof CacheHooks;
export type Hook<Name extends HookName> = (context: CacheHooks[Name]) => unknown;

const OPERATIONS = ['Get', 'GetMany', 'Set', 'SetMany', 'Delete', 'DeleteMany', 'Clear', 'Load'];
const NAMES = [...OPERATIONS.flatMap((name) => [`before${name}`, `after${name}`]), 'aroundLoad'];

/** hookified keeps the lists. Dispatch is ours, because its `hook` hides which error was thrown. */
export class Hooks {
  /** Whether there is any hook. Without one, no context is built. */
  any = false;
  /** Whether a read of one key has a hook. */
  onGet = false;
  readonly #lists = new Hookified();
  readonly #onFault: (error: unknown) => void;

  /** `onFault` hears of `after` hooks that throw. */
  constructor(onFault: (error: unknown) => void) {
    this.#onFault = onFault;
  }

  add<Name extends HookName>(name: Name, hook: Hook<Name>): void {
    checkName(name, NAMES, 'hook');
    this.#lists.onHook(name, checkFunction(hook as () => void, 'The hook'));
    this.#recount();
  }

  remove<Name extends HookName>(name: Name, hook: Hook<Name>): void {
    this.#lists.removeHook({ event: name, handler: hook as () => void });
    this.#recount();
  }

  has(...names: HookName[]): boolean {
    return this.any && names.some((name) => this.#lists.getHooks(name) !== undefined);
  }

  /** A copy, because a hook may add or remove others. */
  list<Name extends HookName>(name: Name): Hook<Name>[] {
    return this.#lists.getHooks(name)?.map(({ handler }) => handler) ?? [];
  }

  /** A hook that throws refuses the operation. */
  async before<Name extends HookName>(
    name: Name,
    context: CacheHooks[Name],
  ): Promise<CacheHooks[Name]> {
    for (const hook of this.list(name)) await hook(context);
    return context;
  }

  /** The operation has happened, so a hook that throws is only reported. */
  async after<Name extends HookName>(
    name: Name,
    context: CacheHooks[Name],
  ): Promise<CacheHooks[Name]> {
    for (const hook of this.list(name)) {
      try {
        await hook(context);
      } catch (error) {
        this.#onFault(error);
      }
    }
    return context;
  }

  #recount(): void {
    this.any = this.#lists.hooks.size > 0;
    this.onGet = this.has('beforeGet', 'afterGet');
  }
}

/** The hooks of one `wrap`. `asked` is the caller's key, and `key` what `beforeGet` made of it. */
export function bindHooks(hooks: Hooks, asked: string, key: string): CallHooks {
  return {
    async load(run, call) {
      await hooks.before('beforeLoad', { key });
      const loaded = await around(hooks, key, run, call);
      return checkLoaded(await hooks.after('afterLoad', { key, ...loaded }));
    },
    // The value goes under the key that was read, since that is the key which the flight is for.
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
