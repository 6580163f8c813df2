import type { Update, UpdateRequest } from '../core/updater.js';
import { draftOf } from '../policy/draft.js';
import { type Policy, SET_OPTIONS } from '../policy/policy.js';
import { parseTtl } from '../support/duration.js';
import { show, TierError, ValueError } from '../support/errors.js';
import { invalidArgument } from '../support/validate.js';
import { createEntry, type Entry, expiringAt, keptUntil, type TagStamp } from '../tier/entry.js';
import { keyToRead, valueRead } from './reads.js';
import type { Scope } from './scope.js';
import {
  afterDelete,
  afterSet,
  beforeDelete,
  beforeSet,
  type Item,
  itemOf,
  type Stamper,
  stampItems,
} from './writes.js';

const ADD = { action: 'add', by: 0 } as const;
const TAKE = { action: 'take', by: 0 } as const;
/** Each host judges a token's expiry by its own clock, so a lock's tokens outlast it by this many ms. */
const CLOCK_MARGIN = 60_000;

export async function add(
  scope: Scope,
  asked: Item[],
  policy: Policy,
  batch: boolean,
): Promise<boolean[]> {
  const { hooks, monitor, order, stack } = scope.engine;
  const hooked = hooks.has('beforeSet', 'beforeSetMany');
  const items = hooked ? await order.calls.track(beforeSet(scope, asked, policy, batch)) : asked;
  let entries: (Entry | undefined)[] = [];
  const prepare = (stamper?: Stamper): undefined => {
    entries = items.map((item) => {
      if (!item.cacheable) return undefined;
      const entry = entryOf(scope, item, stamper?.(item));
      // So that a bad value refuses its own call before any is written, and no other call.
      stack.prepareEach(item.key, () => entry);
      return entry;
    });
  };
  const ready = stampItems(scope, items, CLOCK_MARGIN)?.then(prepare) ?? prepare();
  const added = items.map(() => false);
  await Promise.all(
    items.map((item, at) => {
      const update: Update = (_current, live) => {
        const entry = live ? undefined : entries[at];
        added[at] = entry !== undefined;
        return entry;
      };
      const inStore = item.cacheable ? ADD : undefined;
      const request = { update, effect: 'write', lifetimes: item.policy, inStore } as const;
      return runInOrder(scope, item.key, request, ready);
    }),
  );
  const stored = items.filter((_, at) => added[at]);
  for (const { key, value } of stored) monitor.wrote(key, value);
  if (hooks.any) await afterSet(scope, stored, batch);
  return added;
}

export async function take(scope: Scope, asked: string[], batch: boolean): Promise<unknown[]> {
  const { hooks, monitor, order } = scope.engine;
  const hooked = hooks.has('beforeDelete', 'beforeDeleteMany');
  const keys = hooked ? await order.calls.track(beforeDelete(scope, asked, batch)) : asked;
  const values = await Promise.all(
    keys.map(async (key) => {
      let taken: Entry | undefined;
      const update: Update = (_current, live) => {
        taken = live;
        return null;
      };
      await runInOrder(scope, key, { update, effect: 'write', inStore: TAKE });
      monitor.counters.deletes++;
      if (monitor.wants('del')) monitor.emit('del', { key });
      if (taken && !(await hasValidShape(scope, key, taken.value))) taken = undefined;
      return hooks.onGet ? valueRead(scope, key, taken) : taken?.value;
    }),
  );
  if (hooks.any) await afterDelete(scope, keys, batch);
  return values;
}

export async function touch(scope: Scope, asked: string, ttl: unknown): Promise<boolean> {
  const { hooks, order, stack, tags } = scope.engine;
  const given = ttl ?? scope.policy.ttl;
  if (given === undefined || typeof given === 'function') {
    throw invalidArgument('The ttl of touch', given, 'a duration when there is no default ttl');
  }
  const life = parseTtl(given, 'ttl');
  const key = hooks.has('beforeGet') ? await order.calls.track(keyToRead(scope, asked)) : asked;
  let touched: Entry | undefined;
  const update: Update = (_current, live) => {
    touched = live && expiringAt(live, Date.now() + life);
    return touched;
  };
  const lifetimes = { ttl: life, tierTtls: scope.policy.tierTtls };
  const reached = await unlessTierFails(
    runInOrder(scope, key, { update, effect: 'retime', lifetimes }),
  );
  if (!reached || touched === undefined) return false;
  const [stamps, left] = [touched.extras?.tags, keptUntil(touched) - Date.now()];
  return stamps === undefined || stack.whileOpen(() => tags.confirm(stamps, left));
}

export async function expire(scope: Scope, asked: string): Promise<boolean> {
  const { hooks, keys, order, stack, writer } = scope.engine;
  const [key = asked] = hooks.has('beforeDelete')
    ? await order.calls.track(beforeDelete(scope, [asked], false))
    : [];
  const { lost } = writer;
  let found = false;
  const markStale = (current: Entry | undefined): Entry | null => {
    found = current !== undefined;
    // A delete even if nothing is there, because that stops a load in another process.
    if (current === undefined) return null;
    // The expiry always moves, because a reload takes an entry that is unchanged for one not written.
    const expires = Math.min(current.expires - 1, Date.now());
    return createEntry(current.value, expires, keptUntil(current), current.extras);
  };
  keys.supersede(key, 'outdated');
  if (!(await unlessTierFails(runInOrder(scope, key, { update: markStale, effect: 'write' })))) {
    // The tiers that can fail are invalidated, and memory keeps its copy to serve as stale.
    const now = Date.now();
    const packed = stack.tiers.map((tier) => {
      const stale = tier.sync && markStale(tier.driver.get(key, now));
      return stale ? tier.driver.pack(key, stale) : undefined;
    });
    const { strict } = scope.policy;
    await writer.write([{ key, packed }], { nonBlocking: false, strict, followUp: !strict });
  }
  if (hooks.any) await afterDelete(scope, [key], false);
  return found && writer.lost === lost;
}

export async function increment(
  scope: Scope,
  asked: unknown,
  by: unknown,
  sign: 1 | -1,
  options: unknown,
): Promise<number> {
  const { hooks, monitor, order } = scope.engine;
  if (typeof by !== 'number' || !Number.isFinite(by)) {
    throw invalidArgument('The amount', by, 'a finite number');
  }
  const policy = scope.resolveEither(options, undefined, 'increment', SET_OPTIONS);
  // Adding 0 turns -0 into 0.
  const amount = 0 + sign * by;
  const given = itemOf(scope.key(asked), amount, policy);
  const [hooked = given] = hooks.has('beforeSet')
    ? await order.calls.track(beforeSet(scope, [given], policy, false))
    : [];
  // A counter must stay a number, so a hook can change only its key and TTL.
  const first = { ...hooked, value: amount, cacheable: true };
  const { key } = first;
  let stamps: TagStamp[] | undefined;
  const ready = stampItems(scope, [first], CLOCK_MARGIN)?.then((stamper) => {
    stamps = stamper(first);
  });
  let total = 0;
  const update: Update = (_current, live) => {
    total = sum(key, live ? live.value : 0, amount);
    return live
      ? expiringAt({ ...live, value: total }, live.expires)
      : entryOf(scope, first, stamps);
  };
  const inStore = { action: 'increment', by: amount } as const;
  await runInOrder(scope, key, { update, effect: 'write', lifetimes: policy, inStore }, ready);
  monitor.wrote(key, total);
  if (hooks.any) await afterSet(scope, [{ ...first, value: total }], false);
  return total;
}

/** Runs the update in its place among the writes of the key, once `ready` has resolved. */
function runInOrder(
  { engine: { order, stack, updater } }: Scope,
  key: string,
  request: UpdateRequest,
  ready?: Promise<unknown>,
): Promise<unknown> {
  const { shared } = stack;
  const nodes = shared?.nodes;
  const timeouts = nodes?.timeouts;
  const send = (): Promise<void> => {
    // A call that has waited behind one timeout does not wait for another.
    const failure = timeouts !== nodes?.timeouts && shared?.failureOf(key);
    return failure ? Promise.reject(failure) : stack.whileOpen(() => updater.run(key, request));
  };
  return order.calls.track(order.update(key, ready, send));
}

/** Asks `validate`, if the value may have come from outside the process. */
async function hasValidShape({ engine, policy }: Scope, key: string, value: unknown) {
  const { monitor, stack } = engine;
  if (!policy.validate || stack.asyncTiers.every(({ driver }) => driver.inProcess)) return true;
  try {
    return await policy.validate(value);
  } catch (error) {
    monitor.loadError(key, error);
    return false;
  }
}

function sum(key: string, value: unknown, by: number): number {
  const total = typeof value === 'number' ? value + by : Number.NaN;
  if (Math.abs(total) <= Number.MAX_SAFE_INTEGER) return total;
  throw new ValueError(
    'NOT_A_NUMBER',
    `${show(key)} holds ${show(value)}, and adding ${by} gives no safe number. Delete the key, or use another.`,
  );
}

/** The entry for the tier that decides an update. The others take copies of it. */
function entryOf({ engine: { stack } }: Scope, item: Item, stamps: TagStamp[] | undefined): Entry {
  const draft = draftOf(item.value, item.ttl, item.policy, stamps);
  return stack.entryFor(stack.shared ?? stack.slowest, draft, Date.now());
}

/** Resolves to false if a tier failed, which has been reported. */
async function unlessTierFails(work: Promise<unknown>): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    if (error instanceof TierError) return false;
    throw error;
  }
}
