import { TierError } from '../../support/errors.js';
import { unref } from '../../support/timers.js';

const TICK = 250;
const LONGEST_SILENCE = 2500;

/**
 * Calls `onSilence` if a first attempt to listen stops making `progress`. The attempt goes on. Ticks are
 * counted rather than time, so a process that is starved as it starts does not blame Redis.
 */
export function watchStart(
  progress: () => number,
  onSilence: (error: Error) => void,
): NodeJS.Timeout {
  let [last, silence] = [progress(), 0];
  const timer = setInterval(() => {
    silence = progress() === last ? silence + TICK : TICK;
    last = progress();
    if (silence < LONGEST_SILENCE) return;
    clearInterval(timer);
    const message = `Redis did not accept a subscription within ${LONGEST_SILENCE} ms.`;
    onSilence(new TierError('TIER_TIMEOUT', message));
  }, TICK);
  return unref(timer);
}
