// The released commits' own tests that may fail against today's build. See scripts/test-released.ts.
import type { Release } from './build.js';

interface Exception {
  readonly releases: readonly Release[];
  /** Its path in those releases. */
  readonly file: string;
  /** A part of the full name of one test, or of each of its cases. */
  readonly test: string;
  /** There are no other grounds. */
  readonly kind: 'corrected result' | 'changed mechanism';
  readonly reason: string;
}

const FIRST = ['a00d7d6'] as const;
const BOTH = ['a00d7d6', 'aa4a365'] as const;

export const EXCEPTIONS: readonly Exception[] = [
  {
    releases: BOTH,
    file: 'test/cache/bad-input.test.ts',
    test: 'a bad key (5)',
    kind: 'corrected result',
    reason: 'A key with a lone surrogate was refused, where cache-manager takes it. It is stored.',
  },
  {
    releases: BOTH,
    file: 'test/cache/bad-input.test.ts',
    test: 'a bad key (7)',
    kind: 'corrected result',
    reason: 'So was a key of 16,385 characters.',
  },
  {
    releases: BOTH,
    file: 'test/cache/bad-input.test.ts',
    test: 'every write refuses bad options (7)',
    kind: 'corrected result',
    reason: 'An entry with 101 tags was refused, as an ordinary page may have. The limit is 1,000.',
  },
  {
    releases: BOTH,
    file: 'test/functions/loader-redis.test.ts',
    test: 'takes the leases of a tick together',
    kind: 'changed mechanism',
    reason:
      'It counts scripts. The lease of an absent key is a plain command (docs/architecture.md).',
  },
  {
    releases: FIRST,
    file: 'test/functions/cached.test.ts',
    test: 'may be used once in a',
    kind: 'corrected result',
    reason:
      'A class that is defined again was refused, which broke hot reload. It gets a warning, and two that are both in use are kept apart (docs/functions.md).',
  },
  ...['reads a slower tier once', 'makes one read and one fetch of a batchWindow'].map(
    (test): Exception => ({
      releases: FIRST,
      file: 'test/functions/loader.test.ts',
      test,
      kind: 'changed mechanism',
      reason:
        "It counts calls of an unknown adapter's getMany. Many of those mix up values, so such an adapter gets single calls (docs/stores.md).",
    }),
  ),
  {
    releases: FIRST,
    file: 'test/tiers/outage.test.ts',
    test: 'repairs before the next read of any key',
    kind: 'changed mechanism',
    reason: 'A read of another key starts the repairs, and does not wait for them.',
  },
  {
    releases: FIRST,
    file: 'test/tiers/outage.test.ts',
    test: 'stays out of a tier that it may not clear',
    kind: 'changed mechanism',
    reason:
      'The old entry is still never served. Reading its key now also deletes it from the tier.',
  },
  {
    releases: FIRST,
    file: 'test/tiers/outage.test.ts',
    test: 'turns non-blocking writes past the backlog into deletes',
    kind: 'corrected result',
    reason:
      'Writes past maxPendingWrites were lost. Their callers wait instead (docs/resilience.md).',
  },
  {
    releases: FIRST,
    file: 'test/integrations/express/unanswered.test.ts',
    test: 'is given up if it is a refresh that waits for a client',
    kind: 'changed mechanism',
    reason: 'A refresh is a request of its own, and so never waits for a client (docs/express.md).',
  },
];
