import type { StackedTier } from '../core/stack.js';
import type { Engine } from './engine.js';

/** How one server of a tier stands. */
interface NodeHealth {
  /** Its address. */
  node: string;
  /** `down` while its breaker is open. */
  state: 'up' | 'down';
  /** Failures since its last success, and the latest of them. */
  failures: number;
  error: Error | undefined;
}

export interface TierHealth {
  store: string;
  kind: string;
  /** `down` while its breaker is open, or the breaker of every one of its `nodes`. */
  state: 'up' | 'down' | 'closed';
  /** Failures since its last success. */
  failures: number;
  /** The latest of them, or else why a clear has not been carried out. */
  error: Error | undefined;
  pendingWrites: number;
  pendingRepairs: number;
  /** Each server of a tier that has several. */
  nodes?: NodeHealth[];
  /** Advice on how its server is set up, if there is any. */
  warnings?: string[];
}

export interface CacheHealth {
  /** `degraded` while a tier, a node or the bus is down, or a clear is owed. The cache still answers. */
  status: 'up' | 'degraded' | 'closed';
  tiers: TierHealth[];
  /** Absent if the cache hears no other process. */
  bus?: { state: 'connecting' | 'up' | 'down' | 'closed'; error: Error | undefined };
}

export function healthOf({ stack, subscription, busRelay }: Engine, closed: boolean): CacheHealth {
  const reports = stack.tiers.map(reportOn);
  const sender = busRelay && reportOn(busRelay.tier).health;
  const bus = subscription && {
    state: sender?.state === 'down' && !closed ? ('down' as const) : subscription.state,
    error: subscription.error ?? sender?.error,
  };
  const degraded = bus?.state === 'down' || reports.some((report) => report.degraded);
  return {
    status: closed ? 'closed' : degraded ? 'degraded' : 'up',
    tiers: reports.map(({ health }) => (closed ? { ...health, state: 'closed' } : health)),
    ...(bus && { bus }),
  };
}

function reportOn(tier: StackedTier): { health: TierHealth; degraded: boolean } {
  const remote = tier.sync ? undefined : tier;
  const nodes = (remote?.nodes.current() ?? []).map(({ name, breaker }): NodeHealth => {
    const { open, failures, error } = breaker;
    return { node: name, state: open ? 'down' : 'up', failures, error };
  });
  const down = nodes.filter(({ state }) => state === 'down');
  const notCleared = remote?.outbox.sweeps.failure();
  const warnings = [...(remote?.driver.warnings?.() ?? [])];
  const health: TierHealth = {
    store: tier.label,
    kind: tier.driver.kind,
    state: down.length > 0 && down.length === nodes.length ? 'down' : 'up',
    failures: Math.max(0, ...nodes.map(({ failures }) => failures)),
    error: [...down, ...nodes].find(({ error }) => error)?.error ?? notCleared,
    pendingWrites: remote?.outbox.writes.size ?? 0,
    pendingRepairs: remote?.catchUp.pending ?? 0,
    ...(nodes.length > 1 && { nodes }),
    ...(warnings.length > 0 && { warnings }),
  };
  return { health, degraded: down.length > 0 || notCleared !== undefined };
}
