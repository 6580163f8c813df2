import { toError } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import type { Operation, Packed, ReadResult } from '../../tier/operations.js';
import type { AsyncTier, TierContext } from '../../tier/tier.js';
import { CompressedEntry, compress } from './compression.js';
import type { Codec } from './index.js';

/**
 * Makes a tier that keeps the codec's text read compressed entries, and write them if the codec's
 * options say so. It changes the tier in place, and returns it.
 */
export function withCompression<T extends AsyncTier>(
  given: T,
  codec: Codec,
  { maxValueBytes }: Pick<TierContext, 'maxValueBytes'>,
): T {
  const tier: AsyncTier = given;
  const read = tier.read.bind(tier);
  const apply = tier.apply.bind(tier);
  const progress = tier.progress?.bind(tier);
  let busy = 0;
  let steps = 0;

  /** Time spent in zlib is not the store's silence, so it shows as progress. */
  async function working<Result>(jobs: (Result | Promise<Result>)[]): Promise<Result[]> {
    busy++;
    try {
      return await Promise.all(jobs);
    } finally {
      busy--;
      steps++;
    }
  }

  function open({ text }: CompressedEntry): Promise<ReadResult> {
    return codec
      .decodeCompressed(text, maxValueBytes)
      .then((entry) => (Date.now() < keptUntil(entry) ? entry : undefined), toError);
  }

  /** An answer is a `ReadResult`, or may hold one as its `entry`. */
  function inflateAll<Answer>(answers: Answer[]): Answer[] | Promise<Answer[]> {
    if (!answers.some(compressedIn)) return answers;
    const jobs = answers.map((answer) => {
      const found = compressedIn(answer);
      if (found === undefined) return answer;
      return open(found).then((entry) => (found === answer ? entry : { ...answer, entry }));
    });
    return working<unknown>(jobs) as Promise<Answer[]>;
  }

  function isLarge(operation: Operation): operation is Operation & { packed: Packed } {
    return 'packed' in operation && (operation.packed?.bytes ?? -1) >= codec.compressFrom;
  }

  async function deflate<Write extends { packed: Packed }>(operation: Write): Promise<Write> {
    const { entry, text: plain = '' } = operation.packed;
    const text = await compress(plain, entry);
    return { ...operation, packed: { entry, text, bytes: Buffer.byteLength(text) } };
  }

  tier.unpack = ({ text = '' }) => codec.decode(text);
  tier.read = (...args) => read(...args).then(inflateAll);
  tier.apply = (operations, ...rest) => {
    if (codec.compressFrom === Infinity || !operations.some(isLarge)) {
      return apply(operations, ...rest).then(inflateAll);
    }
    return working<Operation>(operations.map((each) => (isLarge(each) ? deflate(each) : each)))
      .then((ready) => apply(ready, ...rest))
      .then(inflateAll);
  };
  tier.progress = (node) => {
    if (busy > 0) steps++;
    return steps + (progress?.(node) ?? 0);
  };
  return given;
}

function compressedIn(answer: unknown): CompressedEntry | undefined {
  if (typeof answer !== 'object' || answer === null) return undefined;
  const result = (answer as { entry?: unknown }).entry ?? answer;
  return result instanceof CompressedEntry ? result : undefined;
}
