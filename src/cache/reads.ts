import { type Found, type OnTierError, PlainRead, peek, read } from '../core/lookup.js';
import type { MissReason } from '../core/observer.js';
import { cannotList } from '../core/write.js';
import { TierError } from '../support/errors.js';
import { invalidArgument } from '../support/validate.js';
import { type Entry, isLive } from '../tier/entry.js';
import { restoreSurrogates } from '../tier/keys.js';
import { parsePattern } from '../tier/pattern.js';
import { listOf, mapSlices, type Scope } from './scope.js';

/** A cached value with what is known of it. */
export interface CacheEntry<T> {
  value: T;
  /** The timestamp at which it turns stale, if it does. */
  expires: number | undefined;
  /** In ms, or `Infinity`. */
  timeLeft: number;
  /** The label and the position of the tier that answered. */
  store: string;
  tier: number;
  tags: string[];
  metadata: unknown;
}

/** What a read found, or why it found nothing. */
type Result = Found | MissReason;

export async function get(scope: Scope, asked: unknown): Promise<unknown> {
  const { hooks, monitor } = scope.engine;
  let key = scope.key(asked);
  if (hooks.onGet) key = await keyToRead(scope, key);
  const heard = monitor.wants('get');
  let result = lookUp(scope, key, heard ? reportGet(scope, key) : undefined);
  if (result instanceof Promise) result = await result;
  const found = count(scope, key, result);
  if (found && heard)
    monitor.emit('get', { key, value: found.entry.value, store: found.tier.label });
  return hooks.onGet ? valueRead(scope, key, found?.entry) : found?.entry.value;
}

export async function getMany(scope: Scope, asked: unknown): Promise<unknown[]> {
  const { hooks, monitor } = scope.engine;
  let keys = scope.keys(asked);
  if (hooks.any) {
    const context = await hooks.before('beforeGetMany', { keys });
    keys = await Promise.all(keysFromHook(scope, context).map((key) => keyToRead(scope, key)));
  }
  const heard = monitor.wants('mget');
  const results = await lookUpAll(scope, keys, heard ? reportGetMany(scope, keys) : undefined);
  const finds = keys.map((key, at) => count(scope, key, results[at] ?? 'absent'));
  let values = finds.map((found) => found?.entry.value);
  if (heard) monitor.emit('mget', { keys, values });
  if (!hooks.any) return values;
  values = await Promise.all(keys.map((key, at) => valueRead(scope, key, finds[at]?.entry)));
  return (await hooks.after('afterGetMany', { keys, values })).values;
}

export function getSync(scope: Scope, asked: unknown): unknown {
  const { stack, tags } = scope.engine;
  const key = scope.key(asked);
  const now = Date.now();
  let reason: MissReason = 'absent';
  stack.checkTrust(now);
  for (const tier of stack.readable) {
    if (!tier.sync) continue;
    const entry = tier.driver.get(key, now);
    if (entry?.value === undefined) continue;
    if (!tags.holdLocally(entry.extras?.tags ?? [])) reason = 'invalidated';
    else if (now >= entry.expires) reason = 'expired';
    else return count(scope, key, { entry, tier })?.entry.value;
  }
  return count(scope, key, reason);
}

export async function getEntry(
  scope: Scope,
  asked: unknown,
): Promise<CacheEntry<unknown> | undefined> {
  const { hooks } = scope.engine;
  const key = hooks.onGet ? await keyToRead(scope, scope.key(asked)) : scope.key(asked);
  const found = count(scope, key, await lookUp(scope, key));
  const value = hooks.onGet ? await valueRead(scope, key, found?.entry) : found?.entry.value;
  if (found === undefined) return undefined;
  const { entry, tier } = found;
  return {
    value,
    expires: expiryOf(entry),
    timeLeft: Math.max(0, entry.expires - Date.now()),
    store: tier.label,
    tier: tier.index,
    tags: entry.extras?.tags?.map(([tag]) => tag) ?? [],
    metadata: entry.extras?.metadata,
  };
}

export async function expiry(scope: Scope, asked: unknown): Promise<number | undefined> {
  const { hooks, monitor } = scope.engine;
  const key = hooks.onGet ? await keyToRead(scope, scope.key(asked)) : scope.key(asked);
  const heard = monitor.wants('ttl');
  const result = await lookUp(scope, key, heard ? reportTtl(scope, key) : undefined);
  if (!isFound(result)) return undefined;
  const { entry } = result;
  const expires = expiryOf(entry);
  if (heard) monitor.emit('ttl', { key, value: { value: entry.value, expires } });
  return expires;
}

export async function hasMany(scope: Scope, asked: unknown): Promise<boolean[]> {
  let keys = scope.keys(asked);
  if (scope.engine.hooks.onGet) keys = await Promise.all(keys.map((key) => keyToRead(scope, key)));
  return (await lookUpAll(scope, keys)).map(isFound);
}

export async function* listKeys(scope: Scope, text: unknown): AsyncGenerator<string> {
  if (typeof text !== 'string') throw invalidArgument('The pattern', text, 'a string');
  const { stack } = scope.engine;
  const pattern = parsePattern(text, scope.prefix);
  stack.checkTrust(Date.now());
  const listings = stack.readable.map((tier) => {
    if (tier.sync) return tier.driver.keys(pattern);
    if (tier.driver.keys === undefined) throw cannotList(tier);
    return tier.walk(tier.driver.keys(pattern));
  });
  const seen = new Set<string>();
  for (const listing of listings) {
    for await (const batch of listing) {
      const keys = batch.filter((key) => !seen.has(key) && seen.add(key));
      // A tier also lists what is stale, invalidated by a tag, or about to be deleted.
      const finds = await lookUpAll(scope, keys, undefined, false);
      for (const [at, key] of keys.entries())
        if (isFound(finds[at])) yield restoreSurrogates(key.slice(scope.prefix.length));
    }
  }
}

export async function keyToRead(scope: Scope, key: string): Promise<string> {
  return scope.fullKey((await scope.engine.hooks.before('beforeGet', { key })).key);
}

/** The keys of a batch call, as a hook left them. */
export function keysFromHook(scope: Scope, { keys }: { keys: unknown }): string[] {
  return listOf(keys, 'The keys set by a hook').map((key) => scope.fullKey(key));
}

export async function valueRead(
  scope: Scope,
  key: string,
  entry: Entry | undefined,
): Promise<unknown> {
  return (await scope.engine.hooks.after('afterGet', { key, value: entry?.value })).value;
}

function isFound(result: Result | undefined): result is Found {
  return typeof result === 'object';
}

function lookUp(
  { engine, policy }: Scope,
  key: string,
  sawError?: OnTierError,
  inBatch = false,
  backfills = true,
): Result | Promise<Result> {
  const now = Date.now();
  const entry = peek(engine, key, now);
  const { front, tiers } = engine.stack;
  if (front !== undefined && isLive(entry, now)) return { entry, tier: front };
  let reason = engine.peekMissed;
  if (entry !== undefined) reason = entry.value === undefined ? 'absent' : 'expired';
  if (front !== undefined && tiers.length === 1) return reason;
  const search = new PlainRead(key, policy, inBatch, sawError);
  search.missReason = reason;
  return read(engine, search, backfills);
}

function lookUpAll(
  scope: Scope,
  keys: string[],
  sawError?: OnTierError,
  backfills = true,
): Promise<Result[]> {
  const lookUpEach = (some: string[]): Promise<Result[]> => {
    const lookups = some.map((key) => lookUp(scope, key, sawError, true, backfills));
    if (lookups.some((lookup) => lookup instanceof Promise)) return Promise.all(lookups);
    return Promise.resolve(lookups as Result[]);
  };
  if (!scope.needsSlices(keys.length)) return lookUpEach(keys);
  // In a list, so that a slice does not wait for the one before it.
  const started = mapSlices(keys, (slice) => [lookUpEach(slice)]);
  return started.then(async (slices) => (await Promise.all(slices.flat())).flat());
}

/** Records a caller's read. */
function count({ engine }: Scope, key: string, found: Result): Found | undefined {
  if (!isFound(found)) return void engine.monitor.miss(key, found);
  const now = Math.min(Date.now(), found.entry.expires - 1);
  engine.monitor.hit(key, found.entry, found.tier, now);
  if (found.entry.extras?.sliding !== undefined) engine.slide(key, found.entry, now);
  return found;
}

function reportGet({ engine }: Scope, key: string): OnTierError {
  return (tier, failure) =>
    engine.monitor.emit('get', { key, error: causeOf(failure), store: tier.label });
}

function reportGetMany({ engine }: Scope, keys: string[]): OnTierError {
  const reported = new Set<number>();
  return ({ index }, failure) => {
    if (reported.has(index)) return;
    reported.add(index);
    engine.monitor.emit('mget', { keys, error: causeOf(failure) });
  };
}

function reportTtl({ engine }: Scope, key: string): OnTierError {
  return (_tier, failure) => engine.monitor.emit('ttl', { key, error: causeOf(failure) });
}

/** cache-manager's events carry the store's own error. */
function causeOf(failure: unknown): unknown {
  return failure instanceof TierError && failure.cause ? causeOf(failure.cause) : failure;
}

function expiryOf({ expires }: Entry): number | undefined {
  return expires === Infinity ? undefined : expires;
}
