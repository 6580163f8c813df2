import { createHash } from 'node:crypto';
import type { Command, ReplyFormat } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode } from './errors.js';

/** A Lua script that is sent by its hash, and in full only to a server that lacks it. */
export class Script {
  readonly #source: string;
  readonly #hash: string;
  /** The servers that the source is on its way to. */
  readonly #loading = new Set<string>();

  constructor(source: string) {
    this.#source = source;
    this.#hash = createHash('sha1').update(source).digest('hex');
  }

  run(
    session: Session,
    slot: number,
    keys: readonly string[],
    args: Command,
    format?: ReplyFormat,
  ): Promise<unknown> {
    const command = ['EVALSHA', this.#hash, `${keys.length}`, ...keys, ...args];
    return session.send(slot, command, format).catch(async (error) => {
      if (!hasReplyCode(error, 'NOSCRIPT')) throw error;
      const address = session.route.addressOf(slot);
      // A whole burst of calls finds it missing. One sends the source, and the rest follow behind.
      if (this.#loading.has(address)) {
        try {
          return await session.send(slot, command, format);
        } catch (again) {
          if (!hasReplyCode(again, 'NOSCRIPT')) throw again;
        }
      }
      this.#loading.add(address);
      return session
        .send(slot, ['EVAL', this.#source, ...command.slice(2)], format)
        .finally(() => this.#loading.delete(address));
    });
  }
}
