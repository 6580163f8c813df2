import { reasonOf } from '../../support/errors.js';
import { RESERVED_PREFIX, TAG_PREFIX } from '../../tier/keys.js';
import { decodeMessage } from '../../tier/message.js';
import type { Command } from './command.js';
import { EXIT } from './exit-codes.js';
import { counted, nameOf, type Output } from './output.js';

/** While this many bytes wait for a slow reader, messages are counted and not printed. */
const MOST_UNWRITTEN = 16 * 1024 * 1024;

/** Ends at Ctrl+C. It fails if it cannot subscribe at first, and outlasts any later outage. */
export const watch: Command = ({ request, redis, output }) =>
  new Promise((resolve, reject) => {
    let state: 'starting' | 'watching' | 'ended' = 'starting';
    let dropped = 0;
    const stop = () => {
      state = 'ended';
      resolve(EXIT.ok);
    };
    process.once('SIGINT', stop).once('SIGTERM', stop);
    redis.tier.bus.subscribe({
      up() {
        const start = `Watching the namespace ${nameOf(request.namespace)}. Ctrl+C stops.`;
        output.note(state === 'starting' ? start : 'Watching again.');
        state = 'watching';
      },
      down(error) {
        if (state === 'starting') reject(error);
        if (state === 'watching')
          output.note(`Invalidations are missed for now. ${reasonOf(error)}`);
      },
      message(text) {
        if (process.stdout.writableLength > MOST_UNWRITTEN) return void dropped++;
        if (dropped > 0) output.note(`The reader was too slow for ${counted(dropped, 'message')}.`);
        dropped = 0;
        print(output, text);
      },
    });
  });

function print(output: Output, text: string): void {
  const notice = decodeMessage(text);
  const all = notice?.keys ?? [];
  const keys = all.filter((key) => !key.startsWith(RESERVED_PREFIX));
  const tags = all
    .filter((key) => key.startsWith(TAG_PREFIX))
    .map((key) => key.slice(TAG_PREFIX.length));
  const pattern = notice?.pattern?.join('*');
  const unreadable = notice === undefined;
  const clear = unreadable || notice.clear === true;
  const changes = [
    ...keys.map((key) => `key      ${nameOf(key)}`),
    ...tags.map((tag) => `tag      ${nameOf(tag)}`),
    ...(pattern === undefined ? [] : [`pattern  ${nameOf(pattern)}`]),
    ...(clear ? [unreadable ? 'clear    (an unreadable message counts as one)' : 'clear'] : []),
  ];
  if (changes.length === 0) return;
  const time = new Date().toISOString();
  const from: string | undefined = unreadable ? undefined : JSON.parse(text).from;
  output.print(
    { time, from, keys, tags, pattern, clear, unreadable },
    changes.map((change) => `${time}  ${nameOf(from ?? '?').padEnd(12)}  ${change}`),
  );
}
