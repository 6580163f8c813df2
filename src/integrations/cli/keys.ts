import { parsePattern } from '../../tier/pattern.js';
import type { Command } from './command.js';
import { EXIT } from './exit-codes.js';
import { nameOf, toJson } from './output.js';
import { emptyNamespace } from './slips.js';

/** A scan may give a key twice. Past this many keys, a repeat may be printed. */
const MOST_REMEMBERED = 1_000_000;

/** Prints each batch as it comes, and reads no value. */
export const keys: Command = async ({ request, redis, output }) => {
  const seen = new Set<string>();
  const isNew = (key: string) => !seen.has(key) && (seen.size >= MOST_REMEMBERED || seen.add(key));
  let count = 0;
  const format = (key: string): string => {
    count++;
    return output.json ? `${count === 1 ? '[' : ','}${toJson(key)}` : `${nameOf(key)}\n`;
  };
  for await (const batch of redis.tier.keys(parsePattern(request.operands[0] ?? '*'))) {
    await output.write(batch.filter(isNew).map(format).join(''));
  }
  if (output.json) await output.write(count === 0 ? '[]\n' : ']\n');
  else if (count === 0) {
    output.note(`No key matches in the namespace ${nameOf(request.namespace)}.`);
    const slip = await emptyNamespace(redis);
    if (slip?.isLikely) output.note(slip.message);
  }
  return EXIT.ok;
};
