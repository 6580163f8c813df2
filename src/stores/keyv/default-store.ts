import type { Keyv } from 'keyv';
import { ABILITIES, type Abilities, abilitiesOf } from '../../tier/abilities.js';
import { memoryStore } from '../memory/index.js';
import { DefaultStoreAdapter } from './adapters/default-store.js';

/**
 * The store of a cache that was given none. cache-manager's is a plain Keyv, which programs change
 * through `cache.stores[0]`: they give it another `store`, hooks, a namespace or a serializer.
 *
 * This one is a `memoryStore()` until the first such change. Then it stops offering its abilities,
 * turns into the Keyv that cache-manager makes, and calls `onCustomised`, once. A cache's reads go
 * to the memory tier and never pass through the proxies that watch for the change.
 */
export function defaultStore(onCustomised: () => void): Keyv {
  const keyv = memoryStore();
  let customised = false;

  function customise<T>(change: () => T): T {
    if (customised) return change();
    customised = true;
    makePlain(keyv);
    try {
      return change();
    } finally {
      onCustomised();
    }
  }

  const watched = <T extends object>(object: T): T =>
    new Proxy(object, {
      set: (target, name, value, receiver) =>
        customise(() => Reflect.set(target, name, value, receiver)),
      defineProperty: (target, name, descriptor) =>
        customise(() => Reflect.defineProperty(target, name, descriptor)),
    });

  const addHandler = keyv.hooks.addHandler.bind(keyv.hooks);
  keyv.hooks.addHandler = (event, handler) => customise(() => addHandler(event, handler));
  keyv.opts = watched(keyv.opts);
  keyv.stats = watched(keyv.stats);
  return watched(keyv);
}

function makePlain(keyv: Keyv): void {
  const adapter = new DefaultStoreAdapter(keyv, abilitiesOf(keyv) as Abilities);
  Reflect.deleteProperty(keyv, ABILITIES);
  keyv.useKeyPrefix = true;
  keyv.throwOnErrors = false;
  keyv.store = adapter;
  keyv.iterator = keyv.generateIterator(() => adapter.rows());
}
