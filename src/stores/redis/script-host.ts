import type { ScriptHost } from '../../tier/abilities.js';
import type { Connection } from './connection/connection.js';
import type { Keyspace } from './keyspace.js';
import { Script } from './script.js';
import { slotOf } from './slots.js';

const MAX_SCRIPTS = 64;

/** `clustered` is known from the options, so slots are right before the first connection. */
export function createScriptHost(
  connection: Connection,
  keyspace: Keyspace,
  clustered: boolean,
): ScriptHost {
  const scripts = new Map<string, Script>();
  const slotIn = (fullKey: string): number => (clustered ? slotOf(fullKey) : 0);
  return {
    fullKey: (key) => keyspace.fullKey(key),
    slotOf: slotIn,
    async evaluate(source, fullKeys, args) {
      let script = scripts.get(source);
      if (!script) {
        if (scripts.size === MAX_SCRIPTS) scripts.clear();
        script = new Script(source);
        scripts.set(source, script);
      }
      const session = connection.session ?? (await connection.use());
      return script.run(session, slotIn(fullKeys[0] ?? ''), fullKeys, args);
    },
  };
}
