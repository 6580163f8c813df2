import type { Operation } from '../../tier/operations.js';
import { milliseconds } from './batch.js';
import type { Call } from './call.js';
import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { isErrorReply } from './errors.js';
import { fenceOf } from './fence.js';
import { isLease, newLease } from './lease-text.js';

/** The share of a turn by which our idea of the server's clock may be wrong. */
const CLOCK_TOLERANCE = 0.1;
/** How long, in ms, lookups take two commands after a server has refused to do both in one. */
const PAUSE_AFTER_REFUSAL = 60_000;

const pausedUntil = new WeakMap<Session, number>();

/**
 * A first lookup as one plain command, which costs Redis far less than Lua does. It reads the key, and
 * leases it if it is absent. Undefined if the operation cannot go this way.
 *
 * It never rejects. It resolves to the APPLY script's answer, to why the server was not reached, or to
 * undefined if the script has to decide.
 */
export function takePlainly(call: Call, take: Operation): Promise<unknown> | undefined {
  if (take.type !== 'acquire' || take.mode !== 'first' || take.isRepeat) return undefined;
  const { session, keyspace } = call;
  const now = performance.now();
  const slot = session.route.sharded ? keyspace.slotOf(take.key) : 0;
  const serverTime = fenceOf(session, slot).serverTimeAt(now, take.ttl * CLOCK_TOLERANCE);
  if (serverTime === undefined) return undefined;

  const lease = newLease(take.token, Math.floor(serverTime + take.ttl));
  const key = keyspace.fullKey(take.key);
  const set = ['SET', key, lease, 'NX', 'PX', milliseconds(take.life)];
  const leaveToScript = (error: unknown) => (isErrorReply(error) ? undefined : error);
  if (now < (pausedUntil.get(session) ?? 0)) {
    const taking = session.send(slot, set).catch(leaveToScript);
    return session.send(slot, ['GET', key], AS_BYTES).then(async (found) => {
      if ((await taking) === 'OK') return 1;
      return found === null ? undefined : answerTo(found);
    }, leaveToScript);
  }
  set.push('GET');
  return session.send(slot, set, AS_BYTES).then(answerTo, (error) => {
    // Redis 6 lacks this form, and a server that is full or read-only refuses it even for a hit.
    if (isErrorReply(error)) pausedUntil.set(session, performance.now() + PAUSE_AFTER_REFUSAL);
    return leaveToScript(error);
  });
}

function answerTo(found: unknown): unknown {
  if (found === null) return 1;
  return isLease(found as Buffer) ? undefined : found;
}
