import type { Leases, Watch } from '../consistency/leases.js';
import type { InFlightTable } from '../stack/in-flight.js';
import type { LeaseMode } from '../tier/operations.js';
import type { Flight } from './flight.js';
import type { Found, Reader } from './reader.js';

/**
 * Gets a flight its turn to load across processes (G6). Resolves to the entry if another process
 * stores one first. Otherwise the flight may load: with `flight.lease`, or without one if the
 * shared tier failed or the holder took too long.
 */
export async function awaitTurn(
  flight: Flight,
  leases: Leases,
  reader: Reader,
  inFlight: InFlightTable<Flight>,
): Promise<Found | undefined> {
  const { key, policy, renews } = flight;
  const giveUpAt = Date.now() + policy.maxLoadAge + leases.ttl;
  let watch: Watch | undefined;
  try {
    do {
      let mode: LeaseMode = policy.forceRefresh ? 'steal' : 'if-free';
      if (flight.leaseState === 'busy') {
        // The holder's batch may be waiting for a lease of ours in turn.
        flight.releaseBatch();
        // A new watch does not wait, because the notice may have come before it was set.
        watch ??= leases.watch(key);
        await watch.next();
        if (flight.ended || Date.now() >= giveUpAt) return undefined;
        // What it reads from here on is as new as what a new flight would read.
        if (flight.lost !== undefined && inFlight.flightOf(key) === undefined)
          inFlight.register(flight);
        if (renews === undefined) mode = 'if-absent';
      } else if (flight.lost === 'outdated' && watch === undefined) {
        // Its lease would only hold up the flight that has taken its place.
        return undefined;
      }
      const token = leases.nextToken();
      const entry = reader.noteLease(flight, token, await leases.acquire(key, token, mode));
      const found = policy.forceRefresh
        ? undefined
        : await reader.judge(flight, leases.tier, entry);
      if (found !== undefined && found.entry.expires > (renews?.entry.expires ?? 0)) {
        await reader.backfill(flight, found);
        return found;
      }
    } while (!flight.ended && (flight.leaseState === 'busy' || flight.leaseState === 'none'));
    return undefined;
  } finally {
    watch?.stop();
  }
}
