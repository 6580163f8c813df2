import { TierError } from '../../support/errors.js';
import { PROBE_KEY } from '../../tier/keys.js';
import { encodeMessage } from '../../tier/message.js';
import { probeKeyIn } from './connection/probe.js';
import type { Session } from './connection/session.js';
import { commandError, isForbidden, isRefusal } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { Script } from './script.js';
import { slotOf } from './slots.js';

/**
 * Tries one command in a way that changes nothing, and returns its error in a list if it fails.
 * Each has a script of its own, because a proxy may refuse a whole script for one word in it.
 */
function rehearsal(name: string, args: string, skip = 'false'): [string, Script] {
  const source = `
if ${skip} then return {} end
local answer = redis.pcall('${name.toUpperCase()}', ${args})
return {type(answer) == 'table' and answer.err and answer or nil}`;
  return [name, new Script(source)];
}

const ALWAYS = [
  rehearsal('get', 'KEYS[1]'),
  rehearsal('mget', 'KEYS[1]'),
  rehearsal('exists', 'KEYS[1]'),
  rehearsal('set', "KEYS[1], '', 'XX'"),
  rehearsal('setrange', "KEYS[1], '0', ''"),
  rehearsal('unlink', 'KEYS[1]'),
  rehearsal('pexpire', "KEYS[1], '1'"),
];
/** What reads the server's clock where scripts may not ask for it. */
const CLOCK = [rehearsal('pexpireat', "KEYS[1], '1'"), rehearsal('pttl', 'KEYS[1]')];
/** Redis 7 can tell whether we may publish, which spares every subscriber the message. */
const PUBLISH = rehearsal(
  'publish',
  'ARGV[1], ARGV[2]',
  "redis.acl_check_cmd and redis.acl_check_cmd('publish', ARGV[1], '')",
);

/**
 * Resolves if `node`, or else every primary, answers and lets us do all that a tier does. A server
 * that is full or read-only passes, since it still serves hits, and so does a node that holds no
 * slots any more. `channel` is '' if nothing will be published.
 */
export async function checkRights(
  session: Session,
  keyspace: Keyspace,
  channel: string,
  node?: string,
): Promise<void> {
  const { route } = session;
  if (!route.clustered) return checkServer(session, keyspace.fullKey(PROBE_KEY), channel);
  const checkNode = async (address: string): Promise<void> => {
    const slot = route.slotAt(address);
    if (slot === undefined) return;
    const key = probeKeyIn(keyspace, slot);
    await route.connectTo(route.addressOf(slotOf(key)));
    await checkServer(session, key, channel);
  };
  await Promise.all((node ? [node] : session.primaries()).map(checkNode));
}

async function checkServer(session: Session, key: string, channel: string): Promise<void> {
  const { timeInScripts, publishInScripts } = session.features;
  const slot = slotOf(key);
  const message = [channel, encodeMessage('', {})];
  const scripts = [...ALWAYS, ...(timeInScripts ? [] : CLOCK)];
  const commands = [['PING'], ['SCAN', '0', 'COUNT', '1']];
  if (channel !== '' && publishInScripts) scripts.push(PUBLISH);
  else if (channel !== '') commands.push(['PUBLISH', ...message]);

  const refused = new Map<string, Error>();
  const note = (name: string, thrown: unknown): void => {
    const error = commandError(thrown);
    if (isRefusal(error)) refused.set(name, error);
    else if (!(error instanceof TierError && error.code === 'TIER_REFUSED')) throw error;
  };
  const tryScript = async ([name, script]: [string, Script]): Promise<void> => {
    const [failure] = (await script.run(session, slot, [key], message).catch((error: Error) => {
      if (!isForbidden(error)) return [error];
      // It is the script itself, or its key, that the user may not use.
      const isAboutKeys = /permissions to access/.test(error.message);
      throw isAboutKeys ? commandError(error.cause, `the key ${key} and others like it`) : error;
    })) as unknown[];
    if (failure) note(name, failure);
  };
  const tryCommand = (command: string[]): Promise<unknown> =>
    session.send(slot, command).catch((error) => note(`${command[0]}`.toLowerCase(), error));
  await Promise.all([...scripts.map(tryScript), ...commands.map(tryCommand)]);
  if (refused.size > 0) throw describe(refused, channel);
}

function describe(refused: ReadonlyMap<string, Error>, channel: string): Error {
  const names = [...refused.keys()];
  const errors = [...refused.values()];
  const needsClock = CLOCK.some(([name]) => refused.has(name));
  if (errors.every(isForbidden)) {
    const rights = names.map((name) => (name === 'publish' ? `+publish &${channel}` : `+${name}`));
    const otherWay = needsClock ? ' With +time it needs neither +pexpireat nor +pttl.' : '';
    const message = `The Redis user lacks a right. Grant it ${rights.join(' ')}.${otherWay}`;
    return new TierError('TIER_FORBIDDEN', message);
  }
  const isEveryScript = ALWAYS.every(([name]) => refused.has(name));
  const what = isEveryScript ? 'scripts (EVAL and EVALSHA)' : names.join(', ').toUpperCase();
  const cause = errors.find((error) => !isForbidden(error));
  return new TierError(
    'TIER_UNSUPPORTED',
    `This server refuses ${what}${needsClock ? ' and TIME' : ''}, which redisStore needs (${cause?.message}). ` +
      'Allow it, or use a Keyv on @keyv/redis as the store.',
    { cause },
  );
}
