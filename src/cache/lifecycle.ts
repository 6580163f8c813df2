import type { ResilientTier } from '../resilience/resilient-tier.js';
import { ignore, TierError } from '../support/errors.js';
import { withDeadline } from '../support/timers.js';
import type { Engine } from './engine.js';

export interface TierHealth {
  store: string;
  kind: string;
  /** `down` while its breaker is open. */
  state: 'up' | 'down' | 'closed';
  /** Failures since its last success, and the latest of them. */
  failures: number;
  error: Error | undefined;
  pendingWrites: number;
  pendingRepairs: number;
}

export interface CacheHealth {
  /** `degraded` while a tier or the bus is down. The cache still answers. */
  status: 'up' | 'degraded' | 'closed';
  tiers: TierHealth[];
  /** Absent if the cache hears no other process. */
  bus?: { state: 'connecting' | 'up' | 'down' | 'closed'; error: Error | undefined };
}

export function healthOf({ stack, subscription, busTier }: Engine, closed: boolean): CacheHealth {
  const tiers = stack.tiers.map((tier): TierHealth => {
    const remote = tier.sync ? undefined : tier;
    return {
      store: tier.label,
      kind: tier.driver.kind,
      state: closed ? 'closed' : remote?.breaker.open ? 'down' : 'up',
      failures: remote?.breaker.failures ?? 0,
      error: remote?.breaker.error,
      ...(remote?.backlog() ?? { pendingWrites: 0, pendingRepairs: 0 }),
    };
  });
  const bus = subscription && {
    state: busTier?.breaker.open && !closed ? ('down' as const) : subscription.state,
    error: subscription.error ?? busTier?.breaker.error,
  };
  const degraded = [...tiers, bus].some((part) => part?.state === 'down');
  return { status: closed ? 'closed' : degraded ? 'degraded' : 'up', tiers, ...(bus && { bus }) };
}

export async function connect(engine: Engine, timeout: number): Promise<void> {
  const { stack, subscription, busTier } = engine;
  const late = () =>
    new TierError(
      'TIER_TIMEOUT',
      `The bus did not subscribe within ${timeout} ms. Check its server.`,
    );
  const subscribe = async () => {
    if (subscription === undefined) return undefined;
    await withDeadline(subscription.attempted, timeout, late);
    return subscription.error ?? busTier?.ping(timeout);
  };
  const errors = await Promise.all([
    ...stack.asyncTiers.map((tier) => tier.ping(timeout)),
    subscribe().catch((error: Error) => error),
  ]);
  const error = errors.find((each) => each !== undefined);
  if (error !== undefined) throw error;
}

/** Drains up to the deadline, then forces. Never rejects. */
export async function shutDown(engine: Engine): Promise<undefined> {
  const { busTier, leases, pipeline, settings, stack, subscription, writer } = engine;
  const within = (work: Promise<unknown>, timeout: number) =>
    withDeadline(work, Math.max(1, timeout), () => new Error('Out of time')).catch(ignore);
  pipeline.close();
  leases?.releaseAll();
  await within(writer.flush(true), settings.disconnectTimeout);

  const asyncTiers: ResilientTier[] = busTier
    ? [...stack.asyncTiers, busTier]
    : [...stack.asyncTiers];
  for (const tier of stack.tiers) if (tier.sync) tier.driver.close();
  const closing = [subscription?.close(), ...asyncTiers.map((tier) => tier.close())];
  leases?.wakeAll();
  // Nothing is heard from here on, so a local copy could go stale unnoticed.
  if (subscription !== undefined) stack.useLocalTiers(false);
  await within(Promise.all(closing), Math.max(settings.disconnectTimeout, 1000));
  return undefined;
}
