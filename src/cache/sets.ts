import { draftOf, isCacheable, lifeOf, ttlOf } from '../load/draft.js';
import { type Policy, SET_OPTIONS } from '../load/policy.js';
import { checkOptions, invalidArgument } from '../support/validate.js';
import type { TagStamp } from '../tiers/entry.js';
import type { Change } from '../tiers/stack.js';
import type { WriteMode, WritePlan } from '../tiers/writer.js';
import { checkLoaded } from './call-hooks.js';
import type { HookItem } from './hooks.js';
import { withError } from './monitor.js';
import { listOf, type Scope } from './scope.js';

/** One value to store, with its key and TTL checked. */
export interface Item {
  readonly key: string;
  readonly value: unknown;
  readonly ttl: number | undefined;
  readonly policy: Policy;
}

const ITEM_OPTIONS = ['key', 'value', ...SET_OPTIONS];

export function itemOf(key: string, value: unknown, policy: Policy): Item {
  return { key, value, ttl: ttlOf(value, policy), policy };
}

/** Reads the list of a batch call. Each element may have any option of `set`. */
export function itemsOf(scope: Scope, list: unknown, base: Policy, owner: string): Item[] {
  return listOf(list, 'The list').map((element) => {
    if (typeof element !== 'object' || element === null) {
      throw invalidArgument('Each element of the list', element, 'an object with key and value');
    }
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
  const { monitor } = scope.engine;
  try {
    const written = write(scope, [itemOf(key, value, policy)], policy, false);
    if (written !== undefined) await written;
  } catch (error) {
    monitor.wrote(key, value, error);
    throw error;
  }
  monitor.wrote(key, value);
  return value;
}

export async function setMany(scope: Scope, list: unknown, options: unknown): Promise<unknown[]> {
  const { monitor } = scope.engine;
  const policy = scope.resolveEither(options, undefined, 'mset', SET_OPTIONS);
  const items = itemsOf(scope, list, policy, 'An element of mset');
  const given = list as { key: unknown }[];
  const announce = (error?: unknown): void => {
    if (!monitor.wants('mset')) return;
    const shown = items.map(contextOf);
    monitor.emit('mset', withError({ list: shown }, error));
  };
  const result = items.map((item, at) => ({ ...contextOf(item), key: given[at]?.key }));
  try {
    await write(scope, items, policy, true);
  } catch (error) {
    announce(error);
    throw error;
  }
  monitor.counters.sets += items.length;
  announce();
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
  const policies = new Map<HookItem, Policy>(items.map((item) => [contextOf(item), item.policy]));
  let contexts = [...policies.keys()];
  if (batch) contexts = (await hooks.before('beforeSetMany', { items: contexts })).items;
  const hooked: Item[] = [];
  for (const [at, context] of contexts.entries()) {
    await hooks.before('beforeSet', context);
    const policy = policies.get(context) ?? items[at]?.policy ?? base;
    hooked.push({ key: scope.fullKey(context.key), ...checkLoaded(context), policy });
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
  { ttl, policy }: Item,
): Promise<TagStamp[]> | undefined {
  return policy.tags && engine.tags.stamp(policy.tags, lifeOf(engine.stack, ttl, policy));
}

function write(
  scope: Scope,
  items: Item[],
  policy: Policy,
  batch: boolean,
): Promise<void> | undefined {
  const { hooks, order } = scope.engine;
  const hooked = hooks.has('beforeSet', 'afterSet', 'beforeSetMany', 'afterSetMany');
  if (hooked || items.some((item) => item.policy.tags))
    return writeInTurn(scope, items, policy, batch);
  const changes = items.map((item) => changeFor(scope, item));
  for (const { key } of items) order.overtake(key);
  return scope.engine.writer.write(changes, planFor(scope, items, policy, batch, false));
}

async function writeInTurn(
  scope: Scope,
  asked: Item[],
  policy: Policy,
  batch: boolean,
): Promise<void> {
  const { hooks, order, stack, writer } = scope.engine;
  const turns = asked.map(({ key }) => order.enter(key));
  const timeouts = stack.shared?.timeouts;
  let items = asked;
  let written: Promise<void> | undefined;
  try {
    if (hooks.has('beforeSet', 'beforeSetMany'))
      items = await beforeSet(scope, asked, policy, batch);
    const stamps = await Promise.all(items.map((item) => stampsOf(scope, item)));
    const changes = items.map((item, at) => changeFor(scope, item, stamps[at]));
    const current = changes.filter(({ key }, at) => {
      // A hook may have added to the list or cut it, and then positions say nothing.
      const turn =
        items.length === asked.length ? turns[at] : turns.find((each) => each.key === key);
      return turn === undefined || order.take(turn);
    });
    const waitedOnce = timeouts !== stack.shared?.timeouts;
    written = writer.write(current, planFor(scope, items, policy, batch, waitedOnce));
  } finally {
    for (const turn of turns) order.leave(turn);
  }
  await written;
  if (hooks.any) await afterSet(scope, items, batch);
}

/** A value that is not to be stored still replaces the old one: the key is deleted. */
function changeFor(
  { engine }: Scope,
  { key, value, ttl, policy }: Item,
  stamps?: TagStamp[],
): Change {
  if (!isCacheable(value, policy)) return { key, packed: [] };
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
  const { nonBlocking, strict } = mode;
  return { nonBlocking, strict, followUp: waitedOnce && !strict, onStored };
}

/** An item as hooks, events and callers see it. As in cache-manager, no expiry is a TTL of 0. */
function contextOf({ key, value, ttl }: Item): HookItem & { ttl: number | undefined } {
  return { key, value, ttl: ttl === Infinity ? 0 : ttl };
}
