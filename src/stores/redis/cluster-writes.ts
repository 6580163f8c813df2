// A cluster passes each message to every node, so the writes of a batch share one for each node.
import { ignore } from '../../support/errors.js';
import { encodeMessage } from '../../tier/message.js';
import type { Operation } from '../../tier/operations.js';
import { letterOf, textAndTtl } from './batch.js';
import type { Call } from './call.js';
import type { Command } from './connection/route.js';
import { hasReplyCode, isErrorReply, publishError } from './errors.js';
import { fenceOf, NEVER } from './fence.js';
import { WRITE } from './lua.js';
import { applyInSlot } from './moving-slot.js';

/** A service that restricts scripts may be a proxy, which need not keep commands in order. */
export function sharesMessages({ session: { route, features }, channel }: Call): boolean {
  return route.clustered && features.publishInScripts && features.timeInScripts && channel !== '';
}

/**
 * Sends a set or a delete once, straight to its node, and lists its key in `written` for the message
 * that is to follow it there. If it has to be sent again, that message has gone ahead of it, so it
 * goes by the script that announces its own writes.
 */
export function writeUnannounced(
  call: Call,
  slot: number,
  batch: readonly Operation[],
  written: Map<string, string[]>,
): Promise<unknown[]> | undefined {
  const { session, keyspace, deadline } = call;
  const write = batch[0] as Operation;
  if (batch.length > 1 || letterOf(write) !== 'W') return undefined;
  const [text, ttl] = textAndTtl(write.type === 'set' ? write.packed : undefined, Date.now());
  const keys = [keyspace.fullKey(write.key), keyspace.leaseIn(slot, write.key)];
  let command: Command = ['UNLINK', ...keys];
  if (text !== '') {
    const notAfter = deadline ? fenceOf(session, slot).limitFor(deadline) : NEVER;
    if (notAfter === undefined) return undefined;
    command = WRITE.command(session, keys, ttl ? [notAfter, text, 'PX', ttl] : [notAfter, text]);
  }

  const address = session.route.addressOf(slot);
  if (written.get(address)?.push(write.key) === undefined) written.set(address, [write.key]);
  return session.sendTo(address, command).then(
    (reply) => (reply === 0 && text !== '' ? applyInSlot(call, slot, batch) : [1]),
    (error) => {
      if (!isErrorReply(error)) throw error;
      // A run that comes too late does nothing, but leaves the script with the node.
      if (hasReplyCode(error, 'NOSCRIPT'))
        WRITE.run(session, slot, keys.slice(0, 1), ['0']).catch(ignore);
      return applyInSlot(call, slot, batch);
    },
  );
}

/** A node runs the commands of one connection in order, so nobody hears of a write before it is done. */
export async function announceBehind(
  { session, channel, processId }: Call,
  written: Map<string, string[]>,
  applying: Promise<unknown[]>,
): Promise<unknown[]> {
  let failure: Error | undefined;
  const messages = Array.from(written, ([address, keys]) =>
    session
      .sendTo(address, ['PUBLISH', channel, encodeMessage(processId, { keys })])
      .catch((error) => {
        failure = publishError(error, channel);
      }),
  );
  const answers = await applying;
  await Promise.all(messages);
  if (failure !== undefined) throw failure;
  return answers;
}
