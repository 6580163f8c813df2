import { Hookified } from 'hookified';
import type { Duration } from '../support/duration.js';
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
