import type { ScriptHost } from '../../tier/abilities.js';
import { clockLua } from './clock.js';
import type { Connection } from './connection/connection.js';
import { probeKeyIn } from './connection/probe.js';
import type { Features } from './connection/route.js';
import { hasReplyCode, isSlotMoving } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { Script } from './script.js';
import { slotOf } from './slots.js';

const MAX_SCRIPTS = 64;

/** The clock's scratch key is the last of KEYS. The caller's script does not get to see it. */
const HIDE_SCRATCH_KEY = `
local scratchKey, readClock = KEYS[#KEYS], serverTime
local KEYS = {unpack(KEYS, 1, #KEYS - 1)}
local function serverTime() return readClock(scratchKey) end
`;

/** Runs the rate limiter's scripts, which may call `serverTime()` for the server's clock in ms. */
export function createScriptHost(connection: Connection, keyspace: Keyspace): ScriptHost {
  const scripts = new Map<string, Script>();
  /** As the last connection found it. */
  let sharded: boolean | undefined;
  const isSharded = (): boolean | undefined => {
    sharded = connection.session?.route.sharded ?? sharded;
    return sharded;
  };
  return {
    fullKey: (key) => keyspace.fullKey(key),
    discover: () => (isSharded() === undefined ? connection.use().then(isSharded) : undefined),
    // While it is not known, keys are kept apart by slot, which any server accepts.
    slotOf: (fullKey) => (isSharded() === false ? 0 : slotOf(fullKey)),
    nodeOf: (fullKey) => connection.nodeOf(fullKey),
    progress: (node) => connection.progress(node),
    isSlotMoving,
    async evaluate(source, fullKeys, args) {
      let script = scripts.get(source);
      if (!script) {
        if (scripts.size === MAX_SCRIPTS) scripts.clear();
        script = new Script((features) => prelude(features) + source);
        scripts.set(source, script);
      }
      const session = connection.session ?? (await connection.use());
      const slot = session.route.sharded ? slotOf(fullKeys[0] ?? keyspace.fullKey('')) : 0;
      const { timeInScripts } = session.features;
      const keys = timeInScripts ? fullKeys : [...fullKeys, probeKeyIn(keyspace, slot)];
      return script.run(session, slot, keys, args).catch((error) => {
        // A clock that needs a write gives nil on a replica, and then the reason is not known.
        const mayBeReplica = !timeInScripts && error.code === 'TIER_REFUSED';
        if (mayBeReplica || hasReplyCode(error, 'READONLY')) session.leaveReplica();
        throw error;
      });
    },
  };
}

function prelude(features: Features): string {
  return clockLua(features) + (features.timeInScripts ? '' : HIDE_SCRATCH_KEY);
}
