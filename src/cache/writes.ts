// Sets and deletes, from their hooks to the tiers.
import type { Write } from '../core/keys.js';
import { type Change, deletionOf } from '../core/stack.js';
import type { WritePlan } from '../core/write.js';
import { draftOf, isCacheable, ttlOf } from '../policy/draft.js';
import { checkTag, type Policy, SET_OPTIONS, WRITE_OPTIONS } from '../policy/policy.js';
import { ignore, show } from '../support/errors.js';
import { checkOptions, invalidArgument } from '../support/validate.js';
import { warnOnce } from '../support/warnings.js';
import type { TagStamp } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { type KeyPattern, type KeySelector, parsePattern, prefixPattern } from '../tier/pattern.js';
import { checkLoaded, type HookItem } from './hooks.js';
import { withError } from './monitor.js';
import { keysFromHook } from './reads.js';
import { listOf, mapSlices, type Scope, SLICE } from './scope.js';

/** Past this, one pattern could keep every process that hears of it busy. */
const MAX_PATTERN_STARS = 64;

/** One key to write, checked. Unless it is `cacheable` the key is deleted. */
export interface Item extends Write {
  readonly value: unknown;
  readonly ttl: number | undefined;
  readonly policy: Policy;
  /** Judged on the caller's value, before a hook can change it. */
  readonly cacheable: boolean;
}

/** The items of a large write, which are checked a slice at a time. */
interface Unread {
  readonly keys: readonly string[];
  read(): Promise<Item[]>;
}

type Call = 'set' | 'mset' | 'delete';

/** Gives an item the tokens of its tags. */
export type Stamper = (item: Item) => TagStamp[] | undefined;

const ITEM_OPTIONS = [
  'key',
  'value',
  ...SET_OPTIONS.filter((name) => !WRITE_OPTIONS.includes(name)),
];

export function itemOf(key: string, value: unknown, policy: Policy): Item {
  if (value instanceof Promise || typeof value === 'function') {
    warnOnce(
      'UNSTORABLE_VALUE',
      `The value of ${show(key)} is ${show(value)}, which only a memory tier can hold. A store such as Redis refuses it.`,
      'Store its result instead, or use wrap(key, loader).',
    );
  }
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
    items = [itemOf(key, value, policy)];
    const written = write(scope, items, policy, 'set');
    if (written !== undefined) items = (await written) ?? items;
  } catch (error) {
    monitor.wrote(key, value, error);
    throw error;
  }
  for (const item of items) monitor.wrote(item.key, item.value);
  if (hooks.any) await afterSet(scope, items, false);
  return value;
}

export async function setMany(scope: Scope, list: unknown, options: unknown): Promise<unknown[]> {
  const { hooks, monitor, order } = scope.engine;
  const policy = scope.resolveEither(options, undefined, 'mset', SET_OPTIONS);
  const given = elementsOf(list, 'The list') as Partial<Item & Policy>[];
  const itemsIn = (elements: unknown[]) => itemsOf(scope, elements, policy, 'An element of mset');
  const isLarge =
    scope.needsSlices(given.length) ||
    (given.length > SLICE && (policy.tags !== undefined || given.some(({ tags }) => tags)));
  const isReadLater = isLarge && !hooks.has('beforeSet', 'beforeSetMany');
  const elements = isReadLater ? given.map(copyOfElement) : given;
  const keys = elements.map(({ key }) => key);
  let asked = isReadLater ? undefined : itemsIn(elements);
  let items = asked;
  const announce = (error?: unknown): void => {
    if (items === undefined || !monitor.wants('mset')) return;
    monitor.emit('mset', withError({ list: items.map(contextOf) }, error));
  };
  const read = async (): Promise<Item[]> => {
    items = asked = (await mapSlices(elements.splice(0), itemsIn)).flat();
    return asked;
  };
  try {
    const written = asked
      ? write(scope, asked, policy, 'mset')
      : order.calls.track(
          writeLater(scope, { keys: scope.keys(keys), read }, policy, 'mset', false),
        );
    items = (await written) ?? (items as Item[]);
  } catch (error) {
    announce(error);
    throw error;
  }
  monitor.counters.sets += items.length;
  announce();
  if (hooks.any) await afterSet(scope, items, true);
  return (asked as Item[]).map((item, at) => ({ ...contextOf(item), key: keys[at] }));
}

/** For an element that is read later, since the caller may use it and its lists again. */
function copyOfElement(element: Partial<Item & Policy>): Partial<Item & Policy> {
  const copy = { ...element, key: element.key, value: element.value };
  if (Array.isArray(copy.tags)) copy.tags = [...copy.tags];
  if (Array.isArray(copy.tierTtls)) copy.tierTtls = [...copy.tierTtls];
  return copy as Partial<Item & Policy>;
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

/**
 * Reads the tokens of the items' tags, each once, and keeps them `margin` ms longer than the items
 * will be. Undefined if no item has a tag.
 */
export function stampItems(
  scope: Scope,
  items: readonly Item[],
  margin = 0,
): Promise<Stamper> | undefined {
  const lives = new Map<string, number>();
  const stamps = new Map<string, TagStamp>();
  noteTagLives(scope, items, margin, lives);
  if (lives.size === 0) return undefined;
  const { stack, tags } = scope.engine;
  return stack.whileOpen(() => tags.stampAll(lives, stamps)).then(() => stamperOf(stamps));
}

/** The same a slice at a time. The caller must look out for tags that are invalidated meanwhile. */
async function stampInSlices(scope: Scope, items: readonly Item[]): Promise<Stamper> {
  const lives = new Map<string, number>();
  const stamps = new Map<string, TagStamp>();
  await mapSlices(items, (slice) => noteTagLives(scope, slice, 0, lives));
  const { stack, tags } = scope.engine;
  await stack.whileOpen(() => mapSlices([...lives], (slice) => tags.stampAll(slice, stamps)));
  return stamperOf(stamps);
}

/** Notes how long the token of each tag has to last. */
function noteTagLives(
  { engine: { stack } }: Scope,
  items: readonly Item[],
  margin: number,
  lives: Map<string, number>,
): void {
  for (const { ttl, policy } of items.filter(isTagged)) {
    const life = stack.longestLife(ttl, policy) + margin;
    for (const tag of policy.tags ?? []) lives.set(tag, Math.max(life, lives.get(tag) ?? 0));
  }
}

function stamperOf(stamps: Map<string, TagStamp>): Stamper {
  return (item) => item.policy.tags?.map((tag) => stamps.get(tag) as TagStamp);
}

function isTagged({ cacheable, policy }: Item): boolean {
  return cacheable && policy.tags !== undefined;
}

function elementsOf(list: unknown, name: string): object[] {
  return listOf(list, name).map((element) => {
    if (typeof element === 'object' && element !== null) return element;
    throw invalidArgument('Each element of the list', element, 'an object with key and value');
  });
}

/** Returns what the caller is to wait for. That resolves to the items if hooks have changed them. */
function write(
  scope: Scope,
  items: Item[],
  policy: Policy,
  call: Call,
): Promise<Item[] | undefined> | undefined {
  const { hooks, order, writer } = scope.engine;
  const hooked = hooks.any && call !== 'delete' && hooks.has('beforeSet', 'beforeSetMany');
  const waits = items.some((item) => isTagged(item) || order.isUpdating(item.key));
  if (hooked || waits || scope.needsSlices(items.length)) {
    return order.calls.track(writeLater(scope, items, policy, call, hooked));
  }
  const changes = items.map((item) => changeFor(scope, item, undefined));
  order.overtake(items);
  const written = writer.write(changes, planFor(scope, items, policy, call, false));
  return written as Promise<undefined> | undefined;
}

/** A write that has work to do first. It holds a place in call order until it has been handed over. */
async function writeLater(
  scope: Scope,
  asked: Item[] | Unread,
  policy: Policy,
  call: Call,
  hooked: boolean,
): Promise<Item[]> {
  const { order, stack, writer } = scope.engine;
  const place = order.enter(hooked ? (asked as Item[]) : []);
  let expected = 0;
  try {
    const known = hooked ? await beforeSet(scope, asked as Item[], policy, call === 'mset') : asked;
    const isUnread = 'read' in known;
    const isLarge = isUnread || known.length > SLICE;
    const earlier = isLarge
      ? order.lineUpLarge(place, isUnread ? known.keys : known.map(({ key }) => key))
      : order.lineUp(place, known);
    const timeouts = stack.timeouts();
    const items = isUnread ? await known.read() : known;
    // A brief fault during a large write must not pass for more missed writes than can be repaired.
    expected = isLarge ? items.length : 0;
    for (const { outbox } of stack.asyncTiers) outbox.expected += expected;
    const stamping =
      isLarge && items.some(isTagged) ? stampInSlices(scope, items) : stampItems(scope, items);
    const stamper = stamping && (await stamping);
    for (const updates of earlier) await updates;

    // All are prepared first: a refusal must write nothing, and overtake no other write.
    const isOutdated = (tag: string) => place.large?.overtaken.has(TAG_PREFIX + tag);
    const prepare = (slice: Item[]): Change[] =>
      slice.map((item) => {
        const change = changeFor(scope, item, stamper?.(item));
        return item.policy.tags?.some(isOutdated) ? deletionOf(item.key) : change;
      });
    const prepared = isLarge ? await mapSlices(items, prepare) : [prepare(items)];
    const writes: (Promise<void> | undefined)[] = [];
    const send = (slice: Item[]): void => {
      const changes = prepared.shift()?.filter((_, at) => order.mayGo(place, slice[at] as Item));
      const plan = planFor(scope, items, policy, call, stack.timeouts() > timeouts);
      const written = writer.write(changes ?? [], plan);
      // It is awaited below, when the last slice has gone.
      written?.catch(ignore);
      writes.push(written);
    };
    if (isLarge) await mapSlices(items, send);
    else send(items);
    order.leave(place);
    for (const written of writes) if (written) await written;
    return items;
  } finally {
    order.leave(place);
    for (const { outbox } of stack.asyncTiers) outbox.expected -= expected;
  }
}

/** A value that is not to be stored still replaces the old one: the key is deleted. */
function changeFor(
  { engine }: Scope,
  { key, value, ttl, policy, cacheable }: Item,
  stamps: TagStamp[] | undefined,
): Change {
  if (!cacheable) return deletionOf(key);
  return engine.stack.prepare(key, draftOf(value, ttl, policy, stamps));
}

/** `waitedOnce` says that the call has sat through a timeout. */
function planFor(
  { engine }: Scope,
  items: Item[],
  { nonBlocking, strict }: Policy,
  call: Call,
  waitedOnce: boolean,
): WritePlan {
  const item = call === 'set' ? items[0] : undefined;
  const onStored = item && engine.monitor.onStored(item.key, item.value);
  const followUp = waitedOnce && !strict;
  return { nonBlocking, strict, followUp, isBatchCall: call === 'mset', onStored };
}

/** An item as hooks, events and callers see it. As in cache-manager, no expiry is a TTL of 0. */
function contextOf({ key, value, ttl }: Item): HookItem & { ttl: number | undefined } {
  return { key, value, ttl: ttl === Infinity ? 0 : ttl };
}

/**
 * `batch` says which events and hooks the call has. Like `clear` and `invalidateTags`, it resolves to
 * false if a tier has missed it that is closing, where no repair is to be counted on.
 */
export async function remove(
  scope: Scope,
  keys: string[],
  mode: Policy,
  batch: boolean,
): Promise<boolean> {
  const { hooks, monitor, order, writer } = scope.engine;
  const { lost } = writer;
  let removed = keys;
  const announce = (error?: unknown): void => {
    if (!monitor.wants(batch ? 'mdel' : 'del')) return;
    if (batch) monitor.emit('mdel', withError({ keys: [...removed] }, error));
    else for (const key of removed) monitor.emit('del', withError({ key }, error));
  };
  const send = () => {
    const items = removed.map((key, at): Item => {
      return {
        key,
        value: undefined,
        ttl: undefined,
        policy: mode,
        cacheable: false,
        asked: keys[at],
      };
    });
    return write(scope, items, mode, 'delete');
  };
  const sendAfterHooks = async (): Promise<void> => {
    removed = await beforeDelete(scope, keys, batch);
    // It takes its place after the hooks, and so may undo a later write. That leaves a miss.
    await send();
  };
  try {
    if (hooks.has('beforeDelete', 'beforeDeleteMany')) await order.calls.track(sendAfterHooks());
    else await send();
  } catch (error) {
    announce(error);
    throw error;
  }
  monitor.counters.deletes += removed.length;
  announce();
  if (hooks.any) await afterDelete(scope, removed, batch);
  return writer.lost === lost;
}

export async function beforeDelete(
  scope: Scope,
  asked: string[],
  batch: boolean,
): Promise<string[]> {
  const { hooks } = scope.engine;
  const keys = batch
    ? keysFromHook(scope, await hooks.before('beforeDeleteMany', { keys: [...asked] }))
    : asked;
  const contexts = await Promise.all(keys.map((key) => hooks.before('beforeDelete', { key })));
  return contexts.map(({ key }) => scope.fullKey(key));
}

export async function afterDelete(
  { engine: { hooks } }: Scope,
  keys: string[],
  batch: boolean,
): Promise<void> {
  for (const key of keys) await hooks.after('afterDelete', { key });
  if (batch) await hooks.after('afterDeleteMany', { keys });
}

export async function clear(scope: Scope, mode: Policy): Promise<boolean> {
  const { monitor, writer } = scope.engine;
  const { lost } = writer;
  if (scope.prefix !== '') {
    await removeMatching(scope, prefixPattern(scope.prefix), mode);
    return writer.lost === lost;
  }
  try {
    await sweep(scope, 'all', mode);
  } catch (error) {
    monitor.emit('clear', error);
    throw error;
  }
  monitor.emit('clear', undefined);
  return writer.lost === lost;
}

export async function removeByText(
  scope: Scope,
  text: unknown,
  kind: 'prefix' | 'pattern',
  mode: Policy,
): Promise<number> {
  if (typeof text !== 'string' || text === '') {
    throw invalidArgument(`The ${kind}`, text, 'a non-empty string (clear() deletes everything)');
  }
  const full = scope.key(text);
  const pattern = kind === 'prefix' ? prefixPattern(full) : parsePattern(text, scope.prefix);
  if (pattern.length > MAX_PATTERN_STARS + 1) {
    throw invalidArgument('The pattern', text, `text with ${MAX_PATTERN_STARS} stars at most`);
  }
  const closing = scope.engine.stack.asyncTiers.some((tier) => tier.closing);
  // A count cannot say that it has failed.
  return removeMatching(scope, pattern, closing ? { ...mode, strict: true } : mode);
}

export async function invalidateTags(scope: Scope, asked: unknown, mode: Policy): Promise<boolean> {
  const { order, stack, tags, writer } = scope.engine;
  const { lost } = writer;
  const names = [...new Set(listOf(asked, 'The tags').map(checkTag))];
  for (const tag of names) tags.forget(tag, 'outdated');
  const tokens = names.map((tag) => deletionOf(TAG_PREFIX + tag));
  const { nonBlocking, strict } = mode;
  order.overtake(tokens);
  await writer.write(tokens, { nonBlocking, strict, tiers: stack.shared ? [stack.shared] : [] });
  return writer.lost === lost;
}

async function removeMatching(scope: Scope, pattern: KeyPattern, mode: Policy): Promise<number> {
  const count = await sweep(scope, pattern, mode);
  scope.engine.monitor.counters.deletes += count;
  return count;
}

async function sweep({ engine }: Scope, selector: KeySelector, mode: Policy): Promise<number> {
  const { hooks, keys, order, tags, writer } = engine;
  const context = { pattern: selector === 'all' ? undefined : selector.join('*') };
  writer.checkSweep(selector);
  if (hooks.has('beforeClear')) await order.calls.track(hooks.before('beforeClear', context));
  order.overtakeWithin(selector);
  keys.supersedeWithin(selector, 'outdated');
  if (selector === 'all') tags.forgetAll();
  const count = await writer.sweep(selector, {
    nonBlocking: mode.nonBlocking,
    strict: mode.strict,
  });
  keys.wakeAll();
  if (hooks.any) await hooks.after('afterClear', context);
  return count;
}
