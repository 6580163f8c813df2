import { ignore, TierError } from '../support/errors.js';
import { withDeadline } from '../support/timers.js';
import type { Link } from '../tiers/link.js';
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

export function healthOf({ stack, subscription, busLink }: Engine, closed: boolean): CacheHealth {
  const tiers = stack.slots.map((slot): TierHealth => {
    const link = slot.sync ? undefined : slot;
    return {
      store: slot.label,
      kind: slot.tier.kind,
      state: closed ? 'closed' : link?.breaker.open ? 'down' : 'up',
      failures: link?.breaker.failures ?? 0,
      error: link?.breaker.error,
      ...(link?.backlog() ?? { pendingWrites: 0, pendingRepairs: 0 }),
    };
  });
  const bus = subscription && {
    state: busLink?.breaker.open && !closed ? ('down' as const) : subscription.state,
    error: subscription.error ?? busLink?.breaker.error,
  };
  const degraded = [...tiers, bus].some((part) => part?.state === 'down');
  return { status: closed ? 'closed' : degraded ? 'degraded' : 'up', tiers, ...(bus && { bus }) };
}

export async function connect(engine: Engine, timeout: number): Promise<void> {
  const { stack, subscription, busLink } = engine;
  const late = () =>
    new TierError(
      'TIER_TIMEOUT',
      `The bus did not subscribe within ${timeout} ms. Check its server.`,
    );
  const subscribe = async () => {
    if (subscription === undefined) return undefined;
    await withDeadline(subscription.attempted, timeout, late);
    return subscription.error ?? busLink?.ping(timeout);
  };
  const errors = await Promise.all([
    ...stack.links.map((link) => link.ping(timeout)),
    subscribe().catch((error: Error) => error),
  ]);
  const error = errors.find((each) => each !== undefined);
  if (error !== undefined) throw error;
}

/** Drains up to the deadline, then forces. Never rejects. */
export async function shutDown(engine: Engine): Promise<undefined> {
  const { busLink, leases, pipeline, settings, stack, subscription, writer } = engine;
  const within = (work: Promise<unknown>, timeout: number) =>
    withDeadline(work, Math.max(1, timeout), () => new Error('Out of time')).catch(ignore);
  pipeline.close();
  leases?.releaseAll();
  await within(writer.flush(true), settings.disconnectTimeout);

  const links: Link[] = busLink ? [...stack.links, busLink] : [...stack.links];
  for (const slot of stack.slots) if (slot.sync) slot.tier.close();
  const closing = [subscription?.close(), ...links.map((link) => link.close())];
  leases?.wakeAll();
  // Nothing is heard from here on, so a local copy could go stale unnoticed.
  if (subscription !== undefined) stack.useLocalTiers(false);
  await within(Promise.all(closing), Math.max(settings.disconnectTimeout, 1000));
  return undefined;
}
