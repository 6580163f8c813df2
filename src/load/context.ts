import type { Tags } from '../consistency/tags.js';
import type { LoadContext } from '../policy/options.js';
import { type Policy, parseTags } from '../policy/policy.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { ignore } from '../support/errors.js';
import type { TagStamp } from '../tier/entry.js';
import type { Flight } from './flight.js';

/** What a loader has decided about its result, through its context. */
export class Decisions {
  skipped = false;
  /** The flight's policy, with the loader's decisions laid over it. */
  policy: Policy;
  /** The stamps of the tags that the loader has added. */
  stamps: Promise<TagStamp[]> | undefined;

  constructor(policy: Policy) {
    this.policy = policy;
  }
}

/** The argument of a loader. Its methods work when destructured. */
export function contextOf(
  flight: Flight,
  key: string,
  decisions: Decisions,
  stamp: (tags: string[]) => ReturnType<Tags['stamp']>,
): LoadContext {
  const previous = flight.previous?.entry;
  const decide = (changes: Partial<Policy>): void => {
    decisions.policy = { ...decisions.policy, ...changes };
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
      const known = decisions.policy.tags ?? [];
      const tags = parseTags(given, 'The argument of addTags', known);
      const added = tags?.slice(known.length) ?? [];
      if (added.length > 0 && !flight.ended) {
        decide({ tags });
        flight.relyOn(added);
        decisions.stamps = Promise.all([decisions.stamps ?? [], stamp(added)]).then((all) =>
          all.flat(),
        );
      }
      return Promise.resolve(decisions.stamps).then(ignore);
    },
    setMetadata: (metadata) => decide({ metadata }),
    skip() {
      decisions.skipped = true;
    },
  };
}
