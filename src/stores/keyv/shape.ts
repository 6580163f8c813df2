import type { Keyv } from 'keyv';

/** What Keyv 6 has in place of Keyv 5's members. Both are told apart by shape, never by class. */
export interface Keyv6 {
  readonly store: {
    readonly namespace?: string;
    /** Present on the objects that Keyv 6 puts around a Map or an older adapter. */
    readonly store?: object;
    getKeyPrefix?(key: string, namespace: string | undefined): string;
  };
  readonly serialization:
    | { stringify(data: unknown): unknown; parse(row: unknown): unknown }
    | undefined;
  readonly encryption: unknown;
  readonly sanitize: { readonly enabled: boolean; cleanKey(key: string): string };
  encode(data: unknown): Promise<unknown>;
  decode(data: unknown): Promise<unknown>;
  getHooks(name: string): readonly unknown[] | undefined;
  hook(name: string, data: unknown): Promise<void>;
}

export function hasMethods(value: unknown, ...names: string[]): value is object {
  if (typeof value !== 'object' || value === null) return false;
  return names.every((name) => typeof Reflect.get(value, name) === 'function');
}

export function isKeyv(store: object): store is Keyv {
  if (!hasMethods(store, 'on', 'disconnect') || !('hooks' in store)) return false;
  return 'opts' in store || ('store' in store && hasMethods(store, 'setRaw'));
}

export function asKeyv6(keyv: Keyv): Keyv6 | undefined {
  return 'setRaw' in keyv && !('opts' in keyv) ? (keyv as Keyv6) : undefined;
}

/** Where a Keyv keeps its settings. Before 5.2 they are only in `opts`. */
export function settingsOf(
  keyv: Keyv,
): Pick<Keyv['opts'], 'ttl' | 'namespace' | 'serialize' | 'deserialize'> {
  return 'ttl' in keyv ? keyv : (keyv as Keyv).opts;
}

export function namespaceOf(keyv: Keyv): string | undefined {
  return settingsOf(keyv).namespace;
}

/** The object that the Keyv calls. Keyv 5 reads it from `opts`, and before 5.2 has no `store`. */
export function storeOf(keyv: Keyv): object {
  return keyv.opts?.store ?? keyv.store;
}

/** The adapter or Map that the user gave to the Keyv. */
export function adapterOf(keyv: Keyv): object {
  const store = asKeyv6(keyv)?.store;
  return (store?.getKeyPrefix && store.store) || storeOf(keyv);
}

/** What the Keyv puts before each key that it hands to its adapter. */
export function prefixOf(keyv: Keyv): string {
  const keyv6 = asKeyv6(keyv);
  if (keyv6) return keyv6.store.getKeyPrefix?.('', keyv6.store.namespace) ?? '';
  const namespace = namespaceOf(keyv);
  // Before 5.2 there is always a prefix, even if it reads "undefined".
  if (keyv.useKeyPrefix === undefined) return `${namespace}:`;
  return keyv.useKeyPrefix && namespace ? `${namespace}:` : '';
}

/** The prototype of a Keyv's or an adapter's own class, below any subclass. */
export function basePrototype(object: object): object {
  let base = object;
  while ('disconnect' in (Object.getPrototypeOf(base) ?? {})) base = Object.getPrototypeOf(base);
  return base;
}

export function isSubclassed(keyv: Keyv): boolean {
  return Object.getPrototypeOf(keyv) !== basePrototype(keyv);
}

/** Whether a subclass or an assignment has replaced a method of a Keyv or an adapter. */
export function isReplaced(object: object, method: string): boolean {
  return Reflect.get(object, method) !== Reflect.get(basePrototype(object), method);
}

const HOOKS = {
  get: { 5: ['preGet', 'postGet'], 6: ['before:get', 'after:get', 'preGet', 'postGet'] },
  getRaw: { 5: [], 6: ['before:getRaw', 'after:getRaw', 'preGetRaw', 'postGetRaw'] },
  set: { 5: ['preSet', 'postSet'], 6: ['before:set', 'after:set', 'preSet', 'postSet'] },
  delete: {
    5: ['preDelete', 'postDelete'],
    6: ['before:delete', 'after:delete', 'preDelete', 'postDelete'],
  },
  setMany: { 5: [], 6: ['before:setMany', 'after:setMany', 'preSetMany', 'postSetMany'] },
  clear: { 5: [], 6: [] },
};

export type Method = keyof typeof HOOKS;

export function hasHooks(keyv: Keyv, method: Method): boolean {
  const keyv6 = asKeyv6(keyv);
  if (keyv6) return HOOKS[method][6].some((name) => keyv6.getHooks(name)?.length);
  // Keyv 5 makes a copy of its hooks at each look.
  if (HOOKS[method][5].length === 0) return false;
  const { handlers } = keyv.hooks;
  return handlers.size > 0 && HOOKS[method][5].some((name) => handlers.get(name)?.length);
}

/** Whether the user has hooked or replaced a method, so that no other method may stand in for it. */
export function isCustomised(keyv: Keyv, method: Method): boolean {
  return isReplaced(keyv, method) || hasHooks(keyv, method);
}

/** Runs a Keyv 6's hooks for a method that the tier cannot call. */
export async function runHooks(keyv6: Keyv6, names: string[], data: unknown): Promise<void> {
  for (const name of names) if (keyv6.getHooks(name)?.length) await keyv6.hook(name, data);
}
