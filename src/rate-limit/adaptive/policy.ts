import { checkBoolean, checkCount, checkOptions, invalidOption } from '../../support/validate.js';
import { parseSpan } from '../span.js';
import type { AdaptiveOptions } from '../types.js';

/** `AdaptiveOptions`, checked and in milliseconds. The Lua gets it as JSON. */
export interface Policy {
  readonly window: number;
  readonly interval: number;
  readonly inactivity: number;
  readonly least: number;
  readonly moderate: number;
  readonly high: number;
  readonly scaling: number;
  readonly pause: boolean;
  /** How long a key's activity outlives its last request. */
  readonly keep: number;
}

const OPTIONS = [
  'monitoringWindow',
  'recalculationInterval',
  'sustainedInactivity',
  'minUserReserved',
  'moderateActivityThreshold',
  'highActivityThreshold',
  'maxUserScaling',
  'pauseOnRisingTrend',
] satisfies (keyof AdaptiveOptions)[];

/** A key that is forgotten starts over with a reserve, so a nightly job should still find it. */
const KEPT_IDLE = 2 * 86_400_000;

export function toPolicy(adaptive: boolean | AdaptiveOptions = false): Policy | undefined {
  if (adaptive === false) return undefined;
  const options = adaptive === true ? {} : adaptive;
  checkOptions(options, OPTIONS, 'adaptive');
  const {
    monitoringWindow = '15m',
    recalculationInterval = '30s',
    sustainedInactivity = '30m',
    minUserReserved = 5,
    moderateActivityThreshold = 3,
    highActivityThreshold = 10,
    maxUserScaling: scaling = 2,
    pauseOnRisingTrend = true,
  } = options;

  const window = parseSpan(monitoringWindow, 'adaptive.monitoringWindow');
  const interval = parseSpan(recalculationInterval, 'adaptive.recalculationInterval');
  const inactivity = parseSpan(sustainedInactivity, 'adaptive.sustainedInactivity');
  const moderate = checkCount(moderateActivityThreshold, 'adaptive.moderateActivityThreshold');
  if (interval > window) {
    const expected = `no longer than monitoringWindow (${window} ms)`;
    throw invalidOption('adaptive.recalculationInterval', recalculationInterval, expected);
  }
  if (!Number.isFinite(scaling) || scaling < 1) {
    throw invalidOption('adaptive.maxUserScaling', scaling, 'a finite number, 1 or more');
  }
  return {
    window,
    interval,
    inactivity,
    least: checkCount(minUserReserved, 'adaptive.minUserReserved', 0),
    moderate,
    high: checkCount(highActivityThreshold, 'adaptive.highActivityThreshold', moderate),
    scaling,
    pause: checkBoolean(pauseOnRisingTrend, 'adaptive.pauseOnRisingTrend'),
    keep: Math.max(window, inactivity) + 2 * interval + KEPT_IDLE,
  };
}
