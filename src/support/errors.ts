import { types } from 'node:util';

/** The base of every error that tierkeep raises. Match on `code`: messages may change. */
export class TierkeepError<Code extends string = string> extends Error {
  override name = 'TierkeepError';
  readonly code: Code;

  constructor(code: Code, message: string, options?: { cause?: unknown }) {
    super(redact(message), options);
    this.code = code;
  }

  /** Adds the message, which JSON would lose. The cause stays out, because it may hold a password. */
  toJSON(): { name: string; code: Code; message: string } {
    return { ...this, message: this.message };
  }
}

/** A call or a configuration that can never work. Nothing was written. */
export class ArgumentError extends TierkeepError<
  'INVALID_OPTION' | 'INVALID_DURATION' | 'INVALID_KEY' | 'INVALID_ARGUMENT' | 'INVALID_STORE'
> {
  override name = 'ArgumentError';
}

/** A value that cannot be stored, or a stored one that cannot be used. */
export class ValueError extends TierkeepError<
  'UNSTORABLE_VALUE' | 'VALUE_TOO_LARGE' | 'UNREADABLE_ENTRY' | 'NOT_A_NUMBER'
> {
  override name = 'ValueError';
}

/** A tier or a bus that failed, or that cannot do what was asked. */
export class TierError extends TierkeepError<
  | 'TIER_TIMEOUT'
  | 'TIER_UNAVAILABLE'
  | 'TIER_FAILED'
  | 'TIER_REFUSED'
  | 'TIER_UNSUPPORTED'
  | 'TIER_FORBIDDEN'
  | 'TIER_OVERFLOW'
  | 'TIER_CONTENDED'
  | 'TIER_CLOSED'
> {
  override name = 'TierError';
}

/** A load that a policy stopped. An error thrown by the loader itself is passed on unchanged. */
export class LoadError extends TierkeepError<'LOAD_TIMEOUT' | 'LOAD_QUEUE_FULL' | 'CIRCUIT_OPEN'> {
  override name = 'LoadError';
}

/** Hides the credentials of any URL in `text`. */
export function redact(text: string): string {
  // One pass, because a token in place of a password may be thousands of characters long.
  return text.replace(/:\/\/\S*/g, (rest) => {
    const at = rest.lastIndexOf('@');
    return at < 0 ? rest : `://***${rest.slice(at)}`;
  });
}

/** Names a value in a message: briefly, and without running any of its code. */
export function show(value: unknown): string {
  if (typeof value === 'string') {
    const text = redact(value);
    return JSON.stringify(text.length > 60 ? `${text.slice(0, 57)}...` : text);
  }
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (types.isPromise(value)) return 'a promise';
  if (types.isDate(value)) return 'a Date';
  if (typeof value === 'object' && value !== null) return 'an object';
  return String(value);
}

/** Whatever was thrown, as an Error. */
export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown;
  // Under Jest, Node's own errors come from another realm.
  if (types.isNativeError(thrown)) return new Error(thrown.message, { cause: thrown });
  return new Error(typeof thrown === 'string' ? thrown : show(thrown), { cause: thrown });
}

/** The text of an error. A refused connection to several addresses has only a code. */
export function reasonOf(thrown: unknown): string {
  const error: Error & { code?: unknown } = toError(thrown);
  return error.message || (typeof error.code === 'string' ? error.code : error.name);
}

/** For a promise whose failure is reported some other way. */
export function ignore(): void {}
