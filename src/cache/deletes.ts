import type { Write } from '../consistency/call-order.js';
import { checkTag } from '../policy/policy.js';
import { type Change, deletionOf } from '../stack/stack.js';
import { callerWrite, type WriteMode } from '../stack/write-plan.js';
import { invalidArgument } from '../support/validate.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { type KeyPattern, type KeySelector, parsePattern, prefixPattern } from '../tier/pattern.js';
import { withError } from './monitor.js';
import { keysFromHook } from './reads.js';
import { listOf, type Scope } from './scope.js';
import { needsSlices, writeInSlices } from './slices.js';

/** Past this, one pattern could keep every process that hears of it busy. */
const MAX_PATTERN_STARS = 64;

/** `batch` says which events and hooks the call has. */
export async function remove(
  scope: Scope,
  keys: string[],
  mode: WriteMode,
  batch: boolean,
): Promise<true> {
  const { hooks, monitor, order } = scope.engine;
  let removed = keys;
  const announce = (error?: unknown): void => {
    if (!monitor.wants(batch ? 'mdel' : 'del')) return;
    if (batch) monitor.emit('mdel', withError({ keys: [...removed] }, error));
    else for (const key of removed) monitor.emit('del', withError({ key }, error));
  };
  const sendAfterHooks = async (): Promise<void> => {
    removed = await beforeDelete(scope, keys, batch);
    // It takes its place after the hooks, and so may undo a later write. That leaves a miss.
    const deletions = removed.map((key, at) => ({ ...deletionOf(key), asked: keys[at] }));
    await send(scope, deletions, mode);
  };
  try {
    if (hooks.has('beforeDelete', 'beforeDeleteMany')) await order.track(sendAfterHooks());
    else await send(scope, keys.map(deletionOf), mode);
  } catch (error) {
    announce(error);
    throw error;
  }
  monitor.counters.deletes += removed.length;
  announce();
  if (hooks.any) await afterDelete(scope, removed, batch);
  return true;
}

/** Deletes at once, or else when the earlier updates of the keys have ended. */
function send(
  { engine }: Scope,
  deletions: (Change & Write)[],
  mode: WriteMode,
): Promise<unknown> | undefined {
  const { order, writer } = engine;
  if (!deletions.some(({ key }) => order.isUpdating(key))) {
    if (needsSlices(engine, deletions.length)) {
      return order.track(writeInSlices(engine, deletions, (deletion) => deletion, mode));
    }
    order.overtake(deletions);
    return writer.write(deletions, callerWrite(mode));
  }
  const sent = order.withTicket(deletions, (ticket) =>
    order.write(ticket, deletions, undefined, (_ready, mayGo, timedOut) =>
      writer.write(deletions.filter(mayGo), callerWrite(mode, timedOut)),
    ),
  );
  return order.track(sent);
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

export async function clear(scope: Scope, mode: WriteMode): Promise<true> {
  const { monitor } = scope.engine;
  if (scope.prefix !== '') {
    await removeMatching(scope, prefixPattern(scope.prefix), mode);
    return true;
  }
  try {
    await sweep(scope, 'all', mode);
  } catch (error) {
    monitor.emit('clear', error);
    throw error;
  }
  monitor.emit('clear', undefined);
  return true;
}

export async function removeByText(
  scope: Scope,
  text: unknown,
  kind: 'prefix' | 'pattern',
  mode: WriteMode,
): Promise<number> {
  if (typeof text !== 'string' || text === '') {
    throw invalidArgument(`The ${kind}`, text, 'a non-empty string (clear() deletes everything)');
  }
  const full = scope.key(text);
  const pattern = kind === 'prefix' ? prefixPattern(full) : parsePattern(text, scope.prefix);
  if (pattern.length > MAX_PATTERN_STARS + 1) {
    throw invalidArgument('The pattern', text, `text with ${MAX_PATTERN_STARS} stars at most`);
  }
  return removeMatching(scope, pattern, mode);
}

export async function invalidateTags(scope: Scope, asked: unknown, mode: WriteMode): Promise<true> {
  const { stack, tags, writer } = scope.engine;
  const names = [...new Set(listOf(asked, 'The tags').map(checkTag))];
  tags.forget(names, 'outdated');
  const tokens = names.map((tag) => deletionOf(TAG_PREFIX + tag));
  await writer.write(
    tokens,
    callerWrite(mode, false, undefined, stack.shared ? [stack.shared] : []),
  );
  return true;
}

async function removeMatching(scope: Scope, pattern: KeyPattern, mode: WriteMode): Promise<number> {
  const count = await sweep(scope, pattern, mode);
  scope.engine.monitor.counters.deletes += count;
  return count;
}

async function sweep({ engine }: Scope, selector: KeySelector, mode: WriteMode): Promise<number> {
  const { inFlight, hooks, leases, order, tags, writer } = engine;
  const context = { pattern: selector === 'all' ? undefined : selector.join('*') };
  writer.checkSweep(selector);
  if (hooks.has('beforeClear')) await order.track(hooks.before('beforeClear', context));
  order.overtakeWithin(selector);
  inFlight.supersedeWithin(selector, 'outdated');
  if (selector === 'all') tags.forgetAll();
  const count = await writer.sweep(selector, callerWrite(mode));
  leases?.watchers.wakeAll();
  if (hooks.any) await hooks.after('afterClear', context);
  return count;
}
