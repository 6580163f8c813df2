import { ignore, TierError } from '../support/errors.js';
import { withDeadline } from '../support/timers.js';
import type { Engine } from './engine.js';

export async function connect(engine: Engine, timeout: number): Promise<void> {
  const { stack, subscription, busTier } = engine;
  const late = () =>
    new TierError(
      'TIER_TIMEOUT',
      `The bus did not subscribe within ${timeout} ms. Check its server.`,
    );
  const subscribe = async () => {
    if (subscription === undefined) return undefined;
    subscription.start();
    await withDeadline(subscription.attempted, timeout, late);
    return subscription.error ?? busTier?.nodes.main.ping(timeout);
  };
  const errors = await Promise.all([
    ...stack.asyncTiers.map((tier) => tier.nodes.main.ping(timeout)),
    subscribe().catch((error: Error) => error),
  ]);
  const error = errors.find((each) => each !== undefined);
  if (error !== undefined) throw error;
}

/** Waits for the writes that have been called so far, and then for the tiers to take them. */
export async function flush({ order, writer }: Engine, closing: boolean): Promise<void> {
  const calls = order.settled();
  if (calls !== undefined) await calls;
  await writer.flush(closing);
}

/** Drains up to the deadline, then forces. Never rejects. */
export async function shutDown(engine: Engine): Promise<undefined> {
  const { leases, pipeline, settings, stack, subscription } = engine;
  const within = (work: Promise<unknown>, timeout: number) =>
    withDeadline(work, Math.max(1, timeout), () => new Error('Out of time')).catch(ignore);
  pipeline.close();
  const releasing = leases?.close().then(() => leases.tier.outbox.writes.settled());
  await within(Promise.all([releasing, flush(engine, true)]), settings.disconnectTimeout);

  const closing = engine.closeTiers();
  leases?.watchers.wakeAll();
  // Nothing is heard from here on, so a local copy could go stale unnoticed.
  if (subscription !== undefined) stack.trustLocalTiersUntil(0);
  await within(closing, Math.max(settings.disconnectTimeout, 1000));
  return undefined;
}
