import { parseArgs } from 'node:util';
import { ArgumentError, reasonOf } from '../../support/errors.js';
import { hint, nearest } from '../../support/validate.js';

export const USAGE = `Usage: tierkeep COMMAND [--url URL] [--namespace NAME] [--json]

Looks into a tierkeep cache on Redis, and drops entries in Redis and in every process.

Commands:
  doctor              check the server and the way to it, and say how to fix what is wrong
  get KEY             show an entry, its tags and any load under way; changes nothing
  keys [PATTERN]      list keys; only * is special, as in 'user:*'
  del KEY...          drop keys
  invalidate TAG...   drop every entry that has one of the tags
  clear [--prefix P]  drop the namespace, or its keys that start with P
  watch               print invalidations as they happen, until Ctrl+C

Flags:
  --url URL           redis://user:password@host:6379/0, or rediss:// for TLS (default: REDIS_URL)
                      Any node of a cluster will do. Repeat the flag to name several.
  -n, --namespace N   the namespace of the redisStore (default: tierkeep)
  --json              print JSON
  -y, --yes           clear without asking
  --owns-database     let clear reach the whole database, if the namespace is ''
  -h, --help          show this text
  --                  what follows is a key or a tag, even if it starts with -

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 get found no value, 130 clear was interrupted.`;

const FLAGS = {
  url: { type: 'string', multiple: true },
  namespace: { type: 'string', short: 'n' },
  json: { type: 'boolean' },
  prefix: { type: 'string' },
  yes: { type: 'boolean', short: 'y' },
  'owns-database': { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const;

/** The fewest and the most operands of each command, and how to say so. */
const OPERANDS = {
  doctor: [0, 0, 'takes no arguments'],
  get: [1, 1, 'takes one key'],
  keys: [0, 1, 'takes one pattern at most. Quote it, so that the shell leaves its * alone'],
  del: [1, Infinity, 'needs a key'],
  invalidate: [1, Infinity, 'needs a tag'],
  clear: [0, 0, 'takes no arguments. To clear a part of the cache, use --prefix'],
  watch: [0, 0, 'takes no arguments'],
} as const;

export interface CommandRequest {
  readonly command: keyof typeof OPERANDS;
  readonly operands: readonly string[];
  /** One or more. */
  readonly urls: readonly string[];
  readonly namespace: string;
  readonly json: boolean;
  readonly prefix: string | undefined;
  readonly yes: boolean;
  readonly ownsDatabase: boolean;
}

/** No message repeats an operand or a flag's value, since a slip may have put a password there. */
export function parseArguments(args: string[], urlInEnv?: string): CommandRequest | 'help' {
  const { values, positionals } = parseFlags(args);
  const [command, ...operands] = positionals;
  if (values.help || command === 'help') return 'help';
  if (command === undefined || !isCommand(command)) {
    const problem = command === undefined ? 'A command is needed.' : 'There is no such command.';
    throw usageError(`${problem} ${hint(command ?? '', Object.keys(OPERANDS))}`);
  }
  const [fewest, most, rule] = OPERANDS[command];
  if (operands.length < fewest || operands.length > most) throw usageError(`${command} ${rule}.`);
  // An unset shell variable must not turn into a clear of everything.
  if (values.prefix === '') throw usageError('--prefix is empty. Leave it out to clear every key.');
  if (values.prefix !== undefined && command !== 'clear') {
    throw usageError('--prefix goes with clear only.');
  }
  return {
    command,
    operands,
    urls: checkUrls(values.url ?? (urlInEnv ? [urlInEnv] : [])),
    namespace: values.namespace ?? 'tierkeep',
    json: values.json ?? false,
    prefix: values.prefix,
    yes: values.yes ?? false,
    ownsDatabase: values['owns-database'] ?? false,
  };
}

export function usageError(message: string): ArgumentError {
  return new ArgumentError('INVALID_ARGUMENT', `${message} See tierkeep --help.`);
}

function isCommand(name: string): name is keyof typeof OPERANDS {
  return Object.hasOwn(OPERANDS, name);
}

function parseFlags(args: string[]) {
  const config = { args, options: FLAGS, allowPositionals: true };
  const seen = new Set<string>();
  for (const token of parseArgs({ ...config, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(FLAGS, token.name)) {
      const meant = nearest(token.name, Object.keys(FLAGS));
      const advice = meant ? `Did you mean --${meant}?` : 'Put -- before a key that starts with -.';
      throw usageError(`There is no flag ${/^-*[\w-]*/.exec(token.rawName)?.[0]}. ${advice}`);
    }
    // The last one would win, and the command would leave out what the others name.
    if (seen.has(token.name) && token.name !== 'url' && token.value !== undefined) {
      throw usageError(`Give --${token.name} once.`);
    }
    seen.add(token.name);
  }
  try {
    return parseArgs(config);
  } catch (error) {
    throw usageError(reasonOf(error).replaceAll('\n', ' ').replace(/\.?$/, '.'));
  }
}

function checkUrls(given: readonly string[]): string[] {
  if (given.length === 0) throw usageError('Say where Redis is, with --url or REDIS_URL.');
  const urls = given.flatMap((text) => text.trim().split(/,\s*(?=rediss?:\/\/)/));
  if (urls.every(isSound)) return urls;
  throw usageError(
    'The URL must look like redis://user:password@host:6379/0, or start with rediss: for TLS. Percent-encode any / ? # or % in the password.',
  );
}

/** With an @ after the host, a part of the password would be taken for the host, and be shown. */
function isSound(url: string): boolean {
  try {
    decodeURIComponent(url);
    return /^rediss?:\/\/[^/?#]+(\/\d*)?(\?[^@]*)?$/.test(url) && URL.canParse(url);
  } catch {
    return false;
  }
}
