import type { LoadContext } from '../policy/options.js';
import { type Policy, parseTags } from '../policy/policy.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { ignore } from '../support/errors.js';
import type { Flight } from './flight.js';

/** The argument of a loader. Its methods work when destructured. */
export function contextOf(flight: Flight, key: string): LoadContext {
  const previous = flight.previous?.entry;
  const decide = (changes: Partial<Policy>): void => {
    flight.decided = { ...flight.decided, ...changes };
  };
  return {
    key,
    get signal() {
      return flight.signal;
    },
    previous: previous?.value,
    previousMetadata: previous?.extras?.metadata,
    background: flight.background,
    setTtl(duration: Duration) {
      const ttl = parseDuration(duration, 'The argument of setTtl');
      const { negativeTtl, tierTtls } = flight.policy;
      decide({
        ttl,
        negativeTtl: negativeTtl === undefined ? undefined : ttl,
        tierTtls: tierTtls?.map((own) => own && Math.min(own, ttl)),
      });
    },
    addTags(given) {
      const known = flight.decided.tags ?? [];
      const tags = parseTags(given, 'The argument of addTags', known);
      const added = tags?.slice(known.length) ?? [];
      if (added.length > 0 && !flight.ended) {
        decide({ tags });
        flight.dependOn(added);
        const stamps = [flight.addedStamps ?? [], flight.stampTags(added)];
        flight.addedStamps = Promise.all(stamps).then((all) => all.flat());
      }
      return Promise.resolve(flight.addedStamps).then(ignore);
    },
    setMetadata: (metadata) => decide({ metadata }),
    skip() {
      flight.skipped = true;
    },
  };
}
