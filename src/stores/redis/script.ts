import { createHash } from 'node:crypto';
import type { Command, Features, ReplyFormat } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode } from './errors.js';

interface Variant {
  readonly source: string;
  readonly hash: string;
  /** The servers that the source is on its way to. */
  readonly loading: Set<string>;
}

/** A Lua script that is sent by its hash, and in full only to a server that lacks it. */
export class Script {
  readonly #source: string | ((features: Features) => string);
  /** One for each combination of features. */
  readonly #variants: (Variant | undefined)[] = [];

  constructor(source: string | ((features: Features) => string)) {
    this.#source = source;
  }

  /** The command that runs it on a server that has it. */
  command(session: Session, keys: readonly string[], args: Command): Command {
    return ['EVALSHA', this.#variantFor(session.features).hash, `${keys.length}`, ...keys, ...args];
  }

  run(
    session: Session,
    slot: number,
    keys: readonly string[],
    args: Command,
    format?: ReplyFormat,
  ): Promise<unknown> {
    const command = this.command(session, keys, args);
    return session.send(slot, command, format).catch(async (error) => {
      if (!hasReplyCode(error, 'NOSCRIPT')) throw error;
      const { source, loading } = this.#variantFor(session.features);
      const address = session.route.addressOf(slot);
      // A whole burst of calls finds it missing. One sends the source, and the rest follow behind.
      if (loading.has(address)) {
        try {
          return await session.send(slot, command, format);
        } catch (again) {
          if (!hasReplyCode(again, 'NOSCRIPT')) throw again;
        }
      }
      loading.add(address);
      return session
        .send(slot, ['EVAL', source, ...command.slice(2)], format)
        .finally(() => loading.delete(address));
    });
  }

  #variantFor(features: Features): Variant {
    const index = (features.timeInScripts ? 1 : 0) + (features.publishInScripts ? 2 : 0);
    const known = this.#variants[index];
    if (known) return known;
    const source = typeof this.#source === 'string' ? this.#source : this.#source(features);
    const hash = createHash('sha1').update(source).digest('hex');
    const variant = { source, hash, loading: new Set<string>() };
    this.#variants[index] = variant;
    return variant;
  }
}
