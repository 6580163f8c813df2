import type { LeaseWatch } from '../consistency/lease-watchers.js';
import type { Leases } from '../consistency/leases.js';
import type { InFlightTable } from '../stack/in-flight.js';
import type { LeaseAnswer, LeaseMode } from '../tier/operations.js';
import { type BackfillParts, backfill } from './backfill.js';
import type { Flight } from './flight.js';
import type { Lookup } from './lookup.js';
import type { Found } from './search.js';

/**
 * How many loads of others a flight waits for. One that dies or is superseded does not open the turn,
 * so that only one other takes over. A run of them must not keep callers waiting.
 */
const MAX_LOADS_AWAITED = 2;

interface LeaseWaitParts extends BackfillParts {
  readonly lookup: Lookup;
  readonly inFlight: InFlightTable<Flight>;
}

/**
 * Settles with other processes who loads. Resolves to the entry if another stores one first.
 * Otherwise the flight may load: with `flight.lease`, or without one if the shared tier failed.
 */
export async function awaitLease(
  flight: Flight,
  leases: Leases,
  parts: LeaseWaitParts,
): Promise<Found | undefined> {
  const { key, policy, renews } = flight;
  const { inFlight, lookup } = parts;
  const since = Date.now();
  const timeLeft = () => since + (flight.leaseWait ?? policy.maxLoadAge + leases.ttl) - Date.now();
  const awaited = new Set<string>();
  const mayWait = () => timeLeft() > 0 && awaited.size <= MAX_LOADS_AWAITED;
  let watch: LeaseWatch | undefined;
  try {
    do {
      let mode: LeaseMode = policy.forceRefresh ? 'steal' : 'if-free';
      if (flight.leaseState === 'busy') {
        // The holder's batch may be waiting for a lease of ours.
        flight.releaseBatch();
        watch ??= leases.watchers.watch(key);
        if (mayWait()) await watch.next(timeLeft());
        if (flight.ended) return undefined;
        // What it reads from here on is as new as what a new flight would read.
        if (flight.lost !== undefined && !inFlight.flightOf(key)) inFlight.register(flight);
        if (renews === undefined) mode = 'if-absent';
      } else if (flight.lost === 'outdated' && watch === undefined) {
        // Its lease would only hold up the flight that has taken its place.
        return undefined;
      }
      if (mode !== 'steal' && !mayWait()) mode = 'share';
      const token = leases.nextToken();
      const outcome = await leases.acquire(flight, token, mode);
      const entry = leases.accept(flight, token, outcome);
      const { holder } = outcome as LeaseAnswer;
      if (holder !== undefined) awaited.add(holder);
      const found = mode === 'steal' ? undefined : await lookup.check(flight, leases.tier, entry);
      if (found !== undefined && found.entry.expires > (renews?.entry.expires ?? 0)) {
        await backfill(parts, flight, found);
        return found;
      }
    } while (!flight.ended && needsLease(flight));
    return undefined;
  } finally {
    watch?.stop();
  }
}

/** Whether the shared tier has answered the flight without giving it a lease. */
export function needsLease({ leaseState }: Flight): boolean {
  return leaseState === 'busy' || leaseState === 'none';
}
