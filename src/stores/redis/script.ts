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

/**
 * Tracers record every argument of a command whose name starts with EVAL, and none of one that they
 * do not know. These are the same bytes on the wire, under another name for whoever prints them.
 */
function unlisted(name: string): Buffer {
  return Object.assign(Buffer.from(name), { toString: () => `tierkeep ${name}` });
}

/** The commands that run a script. */
type Names = Readonly<Record<'byHash' | 'inFull', string | Buffer>>;

const PLAIN: Names = { byHash: 'EVALSHA', inFull: 'EVAL' };
/** For a script whose arguments hold cached values. */
export const TAKES_VALUES: Names = { byHash: unlisted('EVALSHA'), inFull: unlisted('EVAL') };

/** A Lua script that is sent by its hash, and in full only to a server that lacks it. */
export class Script {
  readonly #source: string | ((features: Features) => string);
  readonly #names: Names;
  /** One for each combination of features. */
  readonly #variants: (Variant | undefined)[] = [];

  constructor(source: string | ((features: Features) => string), names = PLAIN) {
    this.#source = source;
    this.#names = names;
  }

  /** Another script, whose source is made from this one's. */
  wrapped(wrap: (source: string) => string): Script {
    return new Script((features) => wrap(this.#sourceFor(features)), this.#names);
  }

  /** The command that runs it on a server that has it. */
  command(session: Session, keys: readonly string[], args: Command): Command {
    const { hash } = this.#variantFor(session.features);
    return [this.#names.byHash, hash, `${keys.length}`, ...keys, ...args];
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
        .send(slot, [this.#names.inFull, source, ...command.slice(2)], format)
        .finally(() => loading.delete(address));
    });
  }

  #sourceFor(features: Features): string {
    return typeof this.#source === 'string' ? this.#source : this.#source(features);
  }

  #variantFor(features: Features): Variant {
    const index = (features.timeInScripts ? 1 : 0) + (features.publishInScripts ? 2 : 0);
    const known = this.#variants[index];
    if (known) return known;
    const source = this.#sourceFor(features);
    const hash = createHash('sha1').update(source).digest('hex');
    const variant = { source, hash, loading: new Set<string>() };
    this.#variants[index] = variant;
    return variant;
  }
}
