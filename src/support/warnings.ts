import { reasonOf, redact, TierkeepError, toError } from './errors.js';
import { printable } from './printable.js';

/** The bound is per code, so that a failure with many wordings cannot crowd out another. */
const CAUSES_PER_CODE = 10;
const LONGEST_TEXT = 1000;
/** Quoted keys, and numbers that are no part of an address, differ between failures of one cause. */
const DETAILS = /"(?:[^"\\]|\\.)*"|'[^']*'|(?<![\d.:])\d+(?![\d.:])/g;

/** Remembers which causes have been told of. */
export class Causes {
  readonly #byCode = new Map<string, Set<string>>();

  /** True the first time that it is given a cause, while there is room to remember it. */
  isNew(code: string, cause: string): boolean {
    const causes = this.#byCode.get(code) ?? new Set();
    const general = cause.slice(0, LONGEST_TEXT).replace(DETAILS, '');
    if (causes.size >= CAUSES_PER_CODE || causes.has(general)) return false;
    this.#byCode.set(code, causes.add(general));
    return true;
  }

  clear(): void {
    this.#byCode.clear();
  }
}

const warned = new Causes();

/**
 * Emits a `TierkeepWarning` with the code `TIERKEEP_<code>`, once per cause in this process.
 * `code` is one of a fixed few. `detail` is printed below the message. Give `cause` if a name
 * that the message quotes is what sets it apart.
 */
export function warnOnce(code: string, message: string, detail?: string, cause = message): void {
  if (!warned.isNew(code, cause)) return;
  process.emitWarning(toLine(message), {
    type: 'TierkeepWarning',
    code: `TIERKEEP_${code}`,
    ...(detail !== undefined && { detail: toLine(detail) }),
  });
}

/** Warns of a failure that nobody listens for. `detail` says what follows, and how to listen. */
export function warnOfFailure(error: unknown, detail: string): void {
  const { code, message } = causeOf(error);
  warnOnce(code, message, detail);
}

/** What a failure comes down to. A tier that is out of use gives the failure that took it out. */
export function causeOf(thrown: unknown): { code: string; message: string } {
  const error = toError(thrown);
  if (!(error instanceof TierkeepError)) return { code: 'FAILED', message: reasonOf(error) };
  const repeats = error.code === 'TIER_UNAVAILABLE' && error.cause instanceof TierkeepError;
  return repeats ? causeOf(error.cause) : error;
}

/** Text that is fit for a log: one line of bounded length, with no password. */
export function toLine(text: string): string {
  const safe = redact(text);
  return printable(safe.length > LONGEST_TEXT ? `${safe.slice(0, LONGEST_TEXT)}...` : safe);
}
