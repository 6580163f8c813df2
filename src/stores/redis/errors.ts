import { reasonOf, TierError, TierkeepError } from '../../support/errors.js';

const NO_RIGHT = /NOPERM|user executing the script|ACL failure in script/;
const NO_LOGIN = /^(WRONGPASS|NOAUTH)|^ERR (AUTH|invalid password)/;
/** What Redis 6 puts before the error of a command inside a script, and proxies before a code. */
const WRAPPING = /^.*@user_script: ?\d+: -?|^-|^ERR (?=CROSSSLOT)/s;
/** The server cannot answer now, or the key is elsewhere. */
const NOT_NOW = /^(LOADING|BUSY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MOVED|ASK) |^ERR max number of/;
/** Full, a replica, unable to save, or short of replicas. Such a server still serves reads. */
const NO_WRITES = /^(OOM|READONLY|MISCONF|NOREPLICAS) |^(ERR )?Out of memory/;
/** Redis quotes the arguments of a command that it does not know, and those of AUTH are secret. */
const QUOTED_ARGUMENTS = /,? with args beginning with.*/s;

const lost = new WeakSet<Error>();

/** Why a command failed. `needs` is the ACL rule to name if a right is missing. */
export function commandError(thrown: unknown, needs?: string): Error {
  return translate(thrown, 'TIER_FAILED', 'A Redis command failed', needs);
}

/** Why a connection could not be made, or was lost. */
export function connectionError(thrown: unknown): Error {
  return translate(thrown, 'TIER_UNAVAILABLE', 'Redis cannot be reached');
}

/** Why a message was not published. Redis's own words do not name the channel. */
export function publishError(thrown: unknown, channel: string): Error {
  const error = commandError(thrown);
  return isForbidden(error) ? commandError(error.cause, `+publish and &${channel}`) : error;
}

export function closedError(): Error {
  return new TierError('TIER_CLOSED', 'The connection to Redis was closed by disconnect().');
}

export function isForbidden(error: unknown): boolean {
  return error instanceof TierError && error.code === 'TIER_FORBIDDEN';
}

/** Why a command got no reply: its session ended for this `reason`. */
export function lostError(reason: unknown): Error {
  const error = connectionError(reason);
  if (error instanceof TierError && error.code === 'TIER_UNAVAILABLE') lost.add(error);
  return error;
}

/**
 * Whether the connection closed under a command, which may or may not have run. The next call
 * dials again. It is false for a silence, for a failure to connect and after `disconnect()`.
 */
export function isConnectionLost(error: unknown): boolean {
  return lost.has(error as Error);
}

/** The text of Redis's error reply, starting with its code. */
export function replyOf(error: unknown): string {
  const reply = error instanceof TierError ? error.cause : error;
  return reply instanceof Error ? reply.message.replace(WRAPPING, '') : '';
}

/** Whether Redis answered with the error `code`, such as `NOSCRIPT`. */
export function hasReplyCode(error: unknown, code: string): boolean {
  return replyOf(error).startsWith(code);
}

/** Whether the keys of a command are not all on one node, because their slot is moving. */
export function isSlotMoving(error: unknown): boolean {
  return hasReplyCode(error, 'TRYAGAIN');
}

/** Whether the server is loading its data, or is a replica that has lost its primary, and so misses changes. */
export function isOutOfStep(error: unknown): boolean {
  return hasReplyCode(error, 'LOADING') || hasReplyCode(error, 'MASTERDOWN');
}

/** Whether the server has answered with an error, as opposed to not answering. */
export function isErrorReply(error: unknown): boolean {
  const code = error instanceof TierError && error.code;
  return code === 'TIER_FAILED' || code === 'TIER_REFUSED' || code === 'TIER_FORBIDDEN';
}

/**
 * Whether the server answered that it will not run a command, and would say so again. node-redis's
 * own errors pass for that too, but they come with the end of the connection.
 */
export function isRefusal(error: unknown): boolean {
  if (error instanceof TierError && error.code !== 'TIER_FAILED' && !isForbidden(error))
    return false;
  return !NOT_NOW.test(replyOf(error)) && !NO_LOGIN.test(replyOf(error));
}

function translate(thrown: unknown, code: TierError['code'], what: string, needs?: string): Error {
  if (thrown instanceof TierkeepError) return thrown;
  const fullReason = reasonOf(thrown);
  const reason = fullReason.replace(QUOTED_ARGUMENTS, '');
  const options = reason === fullReason ? { cause: thrown } : undefined;
  if (NO_LOGIN.test(reason)) {
    const message = `Redis refused the login (${reason}). Check the user name and the password.`;
    return new TierError('TIER_FORBIDDEN', message, options);
  }
  if (NO_WRITES.test(reason.replace(WRAPPING, ''))) {
    return new TierError('TIER_REFUSED', `Redis takes no writes now: ${reason}`, options);
  }
  if (reason.startsWith('TRYAGAIN')) {
    return new TierError('TIER_REFUSED', `The key's cluster slot is moving: ${reason}`, options);
  }
  if (NO_RIGHT.test(reason)) {
    const fix = `Grant it ${needs ?? "the command, and the namespace's keys and channel"}`;
    const message = `The Redis user lacks a right (${reason}). ${fix}.`;
    return new TierError('TIER_FORBIDDEN', message, options);
  }
  return new TierError(code, `${what}: ${reason}`, options);
}
