import type { Operation } from '../../tier/operations.js';
import type { Deadline } from '../../tier/tier.js';
import { isConnectionLost } from './errors.js';

type Send<Answer> = (operations: readonly Operation[]) => Promise<Answer[]>;

/**
 * A server closes idle connections, as of a process that was frozen, and we learn of it from the next
 * command. That is no outage, so what may be done twice is sent once more, with `resend`. The other
 * operations get the `error`. Rejects with it if it is of another kind, or the cache has given up.
 */
export async function repeatAfter<Answer>(
  error: unknown,
  operations: readonly Operation[],
  deadline: Deadline | undefined,
  resend: Send<Answer>,
): Promise<(Answer | Error)[]> {
  const again = operations.filter(isRepeatable).map(asRepeat);
  const isAwaited = (deadline?.left() ?? 1) > 0;
  if (!isConnectionLost(error) || !isAwaited || again.length === 0) throw error;
  const answers = (await resend(again)).values();
  return operations.map((each) => (isRepeatable(each) ? answers.next().value : error) as Answer);
}

/** Whether it does no harm if the first one, whose reply was lost, was carried out too. */
function isRepeatable(operation: Operation): boolean {
  return operation.type === 'swap' ? operation.keepsLeases === true : operation.type !== 'update';
}

function asRepeat(operation: Operation): Operation {
  return operation.type === 'acquire' ? { ...operation, isRepeat: true } : operation;
}
