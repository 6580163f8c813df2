import { createHash } from 'node:crypto';
import type { Command, ReplyFormat } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode } from './errors.js';

/** A Lua script that is sent by its hash, and in full only to a server that lacks it. */
export class Script {
  readonly #source: string;
  readonly #hash: string;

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
    return session.send(slot, command, format).catch((error) => {
      if (!hasReplyCode(error, 'NOSCRIPT')) throw error;
      return session.send(slot, ['EVAL', this.#source, ...command.slice(2)], format);
    });
  }
}
