import { AsyncLocalStorage } from 'node:async_hooks';
import type { LoadContext } from '../policy/options.js';
import { ArgumentError } from '../support/errors.js';

/** Made by the first function that asks for its context, since tracking slows every promise. */
let storage: AsyncLocalStorage<LoadContext | undefined> | undefined;

/** In a memoized function or a `@cached` method with `context: true`, the context of its load. */
export function loadContext<T = unknown>(): LoadContext<T> {
  const context = storage?.getStore();
  if (context !== undefined) return context as LoadContext<T>;
  throw new ArgumentError(
    'INVALID_OPTION',
    'loadContext() was called outside a load. Call it in a memoized function or a @cached method that has `context: true`.',
  );
}

/** Without a `context`, it hides that of an outer function, whose entry `run` must not change. */
export function withLoadContext<T>(context: LoadContext | undefined, run: () => T): T {
  if (context === undefined && storage?.getStore() === undefined) return run();
  storage ??= new AsyncLocalStorage();
  return storage.run(context, run);
}
