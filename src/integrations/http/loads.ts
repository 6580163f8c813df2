import { BASE_POLICY, DEFAULT_OPTIONS, resolvePolicy } from '../../policy/policy.js';
import { TierkeepError } from '../../support/errors.js';
import { unref } from '../../support/timers.js';

/** The code of a load whose handler gave a 5xx, or no answer. */
export const HANDLER_FAILED = 'HANDLER_FAILED';
/** The codes with which a limit on loads turns a request away. */
const REFUSALS: readonly unknown[] = [
  ...['LOAD_TIMEOUT', 'LOAD_QUEUE_FULL', 'CIRCUIT_OPEN'],
  ...['RATE_LIMITED', 'RATE_LIMIT_QUEUE_FULL'],
];
const CLIENT_CHECK_INTERVAL = 60_000;

/** What a load gives in place of a response that other requests may not have. It is never stored. */
export interface Unshared {
  readonly unshared: string;
}

/** The `unshared` of a load that could not run the handler to its end. Another request may. */
export const ABORTED = 'aborted';

export function isUnshared(value: unknown): value is Unshared {
  return typeof (value as Partial<Unshared> | null | undefined)?.unshared === 'string';
}

export function handlerFailed(status: number): TierkeepError {
  return new TierkeepError(HANDLER_FAILED, `The route's handler answered with status ${status}.`);
}

/** The options of `wrap` that a route can hold, without `excluded`. */
export function wrapOptionsBut(excluded: readonly string[]): string[] {
  return DEFAULT_OPTIONS.filter((name) => !excluded.includes(name));
}

/** `wrap` would find a bad value too, but only once a request came. */
export function checkWrapOptions(options: object, known: string[], owner: string): void {
  resolvePolicy(BASE_POLICY, options, { owner, known, scope: '', tierCount: Infinity });
}

export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code;
}

/** Whether the cache refused to load. Running the handler anyway would undo what that is for. */
export function isRefusal(error: unknown): boolean {
  return REFUSALS.includes(codeOf(error));
}

/**
 * Looks once a minute until `run` settles, and calls `giveUp` if no client is there to end the run.
 * Otherwise one handler that never answers would hold every later request for its URL, for good.
 */
export function watchRun(
  run: Promise<unknown>,
  hasClient: () => boolean,
  giveUp: () => void,
): void {
  const stop = () => clearInterval(timer);
  const timer = setInterval(() => {
    if (hasClient()) return;
    stop();
    giveUp();
  }, CLIENT_CHECK_INTERVAL);
  unref(timer);
  run.then(stop, stop);
}
