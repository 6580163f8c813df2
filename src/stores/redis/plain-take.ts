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
/** How long, in ms, lookups go by script after a server has refused one as a plain command. */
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
  if (now < (pausedUntil.get(session) ?? 0)) return undefined;
  const slot = session.route.sharded ? keyspace.slotOf(take.key) : 0;
  const serverTime = fenceOf(session, slot).serverTimeAt(now, take.ttl * CLOCK_TOLERANCE);
  if (serverTime === undefined) return undefined;

  const lease = newLease(take.token, Math.floor(serverTime + take.ttl));
  const key = keyspace.fullKey(take.key);
  const command = ['SET', key, lease, 'NX', 'GET', 'PX', milliseconds(take.life)];
  return session.send(slot, command, AS_BYTES).then(answerTo, (error) => {
    if (!isErrorReply(error)) return error;
    // Redis 6 lacks this form, and a server that is full or read-only refuses it even for a hit.
    pausedUntil.set(session, performance.now() + PAUSE_AFTER_REFUSAL);
    return undefined;
  });
}

function answerTo(found: unknown): unknown {
  if (found === null) return 1;
  return isLease(found as Buffer) ? undefined : found;
}
