import type { Write } from '../consistency/call-order.js';
import { draftOf, isCacheable, lifeOf, ttlOf } from '../policy/draft.js';
import { type Policy, SET_OPTIONS, WRITE_OPTIONS } from '../policy/policy.js';
import { type Change, deletionOf } from '../stack/stack.js';
import { callerWrite, type WriteMode, type WritePlan } from '../stack/write-plan.js';
import { checkOptions, invalidArgument } from '../support/validate.js';
import type { TagStamp } from '../tier/entry.js';
import { checkLoaded } from './call-hooks.js';
import type { HookItem } from './hooks.js';
import { withError } from './monitor.js';
import { listOf, type Scope } from './scope.js';
import { needsSlices, writeInSlices } from './slices.js';

/** One value to store, with its key and TTL checked. */
export interface Item extends Write {
  readonly value: unknown;
  readonly ttl: number | undefined;
  readonly policy: Policy;
  /** Judged on the caller's value, before a hook can change it. */
  readonly cacheable: boolean;
}

const ITEM_OPTIONS = [
  'key',
  'value',
  ...SET_OPTIONS.filter((name) => !WRITE_OPTIONS.includes(name)),
];

export function itemOf(key: string, value: unknown, policy: Policy): Item {
  return { key, value, ttl: ttlOf(value, policy), policy, cacheable: isCacheable(value, policy) };
}

/** Reads the list of a batch call. Each element may have any option of `set`. */
export function itemsOf(scope: Scope, list: unknown, base: Policy, owner: string): Item[] {
  return elementsOf(list, 'The list').map((element) => {
    checkOptions(element, ITEM_OPTIONS, owner);
    const { key, value } = element as Partial<Item>;
    const plain = Object.keys(element).every((name) => name === 'key' || name === 'value');
    return itemOf(
      scope.key(key),
      value,
      plain ? base : scope.resolve(element, owner, ITEM_OPTIONS, base),
    );
  });
}

export async function set(
  scope: Scope,
  key: string,
  value: unknown,
  policy: Policy,
): Promise<unknown> {
  const { hooks, monitor } = scope.engine;
  let items: Item[];
  try {
    const written = write(scope, [itemOf(key, value, policy)], policy, false);
    items = written instanceof Promise ? await written : written;
  } catch (error) {
    monitor.wrote(key, value, error);
    throw error;
  }
  for (const item of items) monitor.wrote(item.key, item.value);
  if (hooks.any) await afterSet(scope, items, false);
  return value;
}

export async function setMany(scope: Scope, list: unknown, options: unknown): Promise<unknown[]> {
  const { hooks, monitor } = scope.engine;
  const policy = scope.resolveEither(options, undefined, 'mset', SET_OPTIONS);
  let items = itemsOf(scope, list, policy, 'An element of mset');
  const given = list as { key: unknown }[];
  const result = items.map((item, at) => ({ ...contextOf(item), key: given[at]?.key }));
  const announce = (error?: unknown): void => {
    if (!monitor.wants('mset')) return;
    monitor.emit('mset', withError({ list: items.map(contextOf) }, error));
  };
  try {
    items = await write(scope, items, policy, true);
  } catch (error) {
    announce(error);
    throw error;
  }
  monitor.counters.sets += items.length;
  announce();
  if (hooks.any) await afterSet(scope, items, true);
  return result;
}

/** Runs the `before` hooks of a write. */
export async function beforeSet(
  scope: Scope,
  items: Item[],
  base: Policy,
  batch: boolean,
): Promise<Item[]> {
  const { hooks } = scope.engine;
  const byContext = new Map<HookItem, Item>(items.map((item) => [contextOf(item), item]));
  const byKey = new Map(items.map((item) => [item.key, item]));
  let contexts = [...byContext.keys()];
  if (batch) {
    const { items: list } = await hooks.before('beforeSetMany', { items: contexts });
    contexts = elementsOf(list, 'The items set by a hook') as HookItem[];
  }
  const hooked: Item[] = [];
  for (const [at, context] of contexts.entries()) {
    // A batch hook may have reordered, cut or copied the list, and each item keeps its own options.
    const inPlace = contexts.length === items.length ? items[at] : undefined;
    const source = byContext.get(context) ?? byKey.get(context.key) ?? inPlace;
    const policy = source?.policy ?? base;
    const wanted = source?.cacheable ?? isCacheable(context.value, policy);
    await hooks.before('beforeSet', context);
    const cacheable = wanted && (context.value !== undefined || policy.negativeTtl !== undefined);
    hooked.push({
      key: scope.fullKey(context.key),
      ...checkLoaded(context),
      cacheable,
      policy,
      asked: source?.key,
    });
  }
  return hooked;
}

export async function afterSet(
  { engine: { hooks } }: Scope,
  items: Item[],
  batch: boolean,
): Promise<void> {
  for (const item of items) await hooks.after('afterSet', contextOf(item));
  if (batch) await hooks.after('afterSetMany', { items: items.map(contextOf) });
}

/** The tokens of the item's tags, kept for as long as the item will be. */
export function stampsOf(
  { engine }: Scope,
  { ttl, policy, cacheable }: Item,
): Promise<TagStamp[]> | undefined {
  if (!cacheable) return undefined;
  return policy.tags && engine.tags.stamp(policy.tags, lifeOf(engine.stack, ttl, policy));
}

function elementsOf(list: unknown, name: string): object[] {
  return listOf(list, name).map((element) => {
    if (typeof element === 'object' && element !== null) return element;
    throw invalidArgument('Each element of the list', element, 'an object with key and value');
  });
}

/** Gives the items as the hooks left them, at once if there is nothing to wait for. */
function write(
  scope: Scope,
  items: Item[],
  policy: Policy,
  batch: boolean,
): Item[] | Promise<Item[]> {
  const { hooks, order, writer } = scope.engine;
  const waits = items.some((item) => item.policy.tags || order.isUpdating(item.key));
  if (waits || hooks.has('beforeSet', 'beforeSetMany')) {
    return order.track(writeWithTicket(scope, items, policy, batch));
  }
  if (needsSlices(scope.engine, items.length)) {
    const sent = writeInSlices(scope.engine, items, (item) => changeFor(scope, item), policy);
    return order.track(sent).then(() => items);
  }
  const changes = items.map((item) => changeFor(scope, item));
  order.overtake(items);
  const written = writer.write(changes, planFor(scope, items, policy, batch, false));
  return written === undefined ? items : written.then(() => items);
}

function writeWithTicket(
  scope: Scope,
  asked: Item[],
  policy: Policy,
  batch: boolean,
): Promise<Item[]> {
  const { hooks, order, writer } = scope.engine;
  return order.withTicket(asked, async (ticket) => {
    const hooked = hooks.has('beforeSet', 'beforeSetMany');
    const items = hooked ? await beforeSet(scope, asked, policy, batch) : asked;
    const stamping = Promise.all(items.map((item) => stampsOf(scope, item)));
    await order.write(ticket, items, stamping, (stamps, mayGo, timedOut) => {
      // All are prepared first: a write that is refused must not overtake another.
      const changes = items.map((item, at) => changeFor(scope, item, stamps[at]));
      const going = items.map(mayGo);
      const current = changes.filter((_, at) => going[at]);
      return writer.write(current, planFor(scope, items, policy, batch, timedOut));
    });
    return items;
  });
}

/** A value that is not to be stored still replaces the old one: the key is deleted. */
function changeFor(
  { engine }: Scope,
  { key, value, ttl, policy, cacheable }: Item,
  stamps?: TagStamp[],
): Change {
  if (!cacheable) return deletionOf(key);
  return engine.stack.prepare(key, draftOf(value, ttl, policy, stamps));
}

function planFor(
  scope: Scope,
  items: Item[],
  mode: WriteMode,
  batch: boolean,
  waitedOnce: boolean,
): WritePlan {
  const [item] = items;
  const onStored = item && !batch ? scope.engine.monitor.onStored(item.key, item.value) : undefined;
  const plan = callerWrite(mode, waitedOnce, onStored);
  return batch ? { ...plan, isBatchCall: true } : plan;
}

/** An item as hooks, events and callers see it. As in cache-manager, no expiry is a TTL of 0. */
function contextOf({ key, value, ttl }: Item): HookItem & { ttl: number | undefined } {
  return { key, value, ttl: ttl === Infinity ? 0 : ttl };
}
