import { createInterface } from 'node:readline';
import { checkRights } from '../../stores/redis/rights.js';
import { printable } from '../../support/printable.js';
import { RESERVED_PREFIX, toKey } from '../../tier/keys.js';
import { prefixPattern } from '../../tier/pattern.js';
import { usageError } from './arguments.js';
import type { Command, CommandContext } from './command.js';
import { EXIT } from './exit-codes.js';
import { counted, nameOf } from './output.js';
import { emptyNamespace, literalStar } from './slips.js';

const PROGRESS_EVERY = 1000;

export const clear: Command = async (context) => {
  const { request, redis, output } = context;
  const { namespace, prefix, yes } = request;
  if (prefix !== undefined) toKey(prefix, '', Infinity);
  if (namespace === '' && !request.ownsDatabase) {
    throw usageError(
      "Without a namespace, clear would delete other applications' keys too. Add --owns-database if it may.",
    );
  }
  if (!yes && !process.stdin.isTTY) throw usageError('clear needs --yes where it cannot ask.');

  const session = await redis.session();
  // A clear that could delete but not announce would leave every process with its old copies.
  await checkRights(session, redis.keyspace, redis.keyspace.channel(session.route.database));
  const which = prefix === undefined ? 'every key' : `the keys that start with ${nameOf(prefix)}`;
  const server = `${session.primaries().join(', ')}, database ${session.route.database}`;
  const what = `${which} in the namespace ${nameOf(namespace)} (${server})`;
  if (!yes && !(await confirm(`Delete ${what}? [y/N] `))) {
    output.note('Nothing was deleted.');
    return EXIT.failed;
  }

  output.note(`Deleting ${what}.`);
  const deleted = await sweep(context);
  const star = deleted === 0 && prefix?.includes('*') ? literalStar(prefix) : undefined;
  const slip = star ?? (deleted === 0 ? await emptyNamespace(redis) : undefined);
  if (slip) output.note(slip.message);
  output.print({ namespace, prefix, deleted }, [
    `Deleted ${counted(deleted, 'key')} in Redis, and told every process to drop its copies.`,
  ]);
  // A namespace that was cleared a moment ago is empty too, so that is no failure.
  return star ? EXIT.failed : EXIT.ok;
};

/** Resolves to how many of the users' keys it deleted. */
async function sweep({ request: { prefix }, redis, output }: CommandContext): Promise<number> {
  let deleted = 0;
  let toldAt = performance.now();
  const tellUnfinished = () =>
    output.note(
      `Stopped after ${counted(deleted, 'key')}. Processes may keep their copies until a clear ends, so run it again.`,
    );
  const interrupt = () => {
    tellUnfinished();
    process.exit(EXIT.interrupted);
  };
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    const { tier } = redis;
    const steps = prefix === undefined ? tier.clear() : tier.deleteMatching(prefixPattern(prefix));
    for await (const keys of steps as AsyncIterable<string[]>) {
      deleted += keys.filter((key) => !key.startsWith(RESERVED_PREFIX)).length;
      if (performance.now() - toldAt < PROGRESS_EVERY) continue;
      toldAt = performance.now();
      output.note(`${counted(deleted, 'key')} deleted so far.`);
    }
    return deleted;
  } catch (error) {
    tellUnfinished();
    throw error;
  } finally {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
  }
}

/** The end of the input, and Ctrl+C, mean no. */
function confirm(question: string): Promise<boolean> {
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  return new Promise((resolve) => {
    lines.once('close', () => resolve(false));
    lines.question(printable(question), (answer) => {
      resolve(/^y(es)?$/i.test(answer.trim()));
      lines.close();
    });
  });
}
