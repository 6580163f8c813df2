import { equal } from 'node:assert/strict';
import { liveBytes } from '../harness/serve.js';

/** Always 12 characters, the most that V8 joins into a flat string. */
export const keyOf = (n: number): string => `user:${1_000_000 + n}`;

/** Small, so that what a cache adds to it stands out. */
export const valueFor = (n: number) => ({ id: n });

/** What a key and its value take by themselves. */
export function payloadBytes(samples: number): number {
  const held: unknown[] = Array.from({ length: 2 * samples }, () => null);
  for (let n = 0; n < samples; n++) {
    held[2 * n] = keyOf(n);
    held[2 * n + 1] = valueFor(n);
  }
  const full = liveBytes();
  held.fill(null);
  const size = full - liveBytes();
  // The array itself must outlive both measurements.
  equal(held.length, 2 * samples);
  return size / samples;
}
