import type { RateLimitAlgorithm } from '../types.js';
import type { Algorithm } from './algorithm.js';
import { fixedWindow } from './fixed-window.js';
import { slidingCounter } from './sliding-counter.js';
import { slidingWindow } from './sliding-window.js';
import { tokenBucket } from './token-bucket.js';

export const ALGORITHMS: Readonly<Record<RateLimitAlgorithm, Algorithm>> = {
  'fixed-window': fixedWindow,
  'sliding-window': slidingWindow,
  'sliding-counter': slidingCounter,
  'token-bucket': tokenBucket,
};

export const ALGORITHM_NAMES = Object.keys(ALGORITHMS) as RateLimitAlgorithm[];
