export interface ZipfOptions {
  /** How many different keys there are. */
  keys: number;
  /** The higher it is, the more of the traffic goes to the first few keys. Default: 1. */
  exponent?: number;
  /** The same seed gives the same sequence. Default: 1. */
  seed?: number;
}

/** Draws ranks from 0 to `keys - 1`. Rank `r` comes up in proportion to `1 / (r + 1) ** exponent`. */
export function zipf({ keys, exponent = 1, seed = 1 }: ZipfOptions): () => number {
  if (!Number.isSafeInteger(keys) || keys < 1 || !(exponent >= 0)) {
    throw new RangeError(
      `zipf needs 1 or more keys and an exponent of 0 or more, not ${keys} and ${exponent}.`,
    );
  }
  let total = 0;
  const runningTotals = Float64Array.from({ length: keys }, (_, rank) => {
    total += (rank + 1) ** -exponent;
    return total;
  });
  const random = seededRandom(seed);
  return () => {
    const point = random() * total;
    let low = 0;
    for (let high = keys - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((runningTotals[middle] as number) > point) high = middle;
      else low = middle + 1;
    }
    return low;
  };
}

/** Numbers in [0, 1): a counter passed through the finalizer of MurmurHash3. */
function seededRandom(seed: number): () => number {
  let counter = seed;
  return () => {
    counter = (counter + 0x9e3779b9) | 0;
    let bits = Math.imul(counter ^ (counter >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
}
