import * as tierkeep from 'tierkeep';
import checks from './checks.cjs';
import { app, honoChecksOf } from './hono.mjs';

// Workers make their cache at the top level, where workerd allows no timer and no random value.
const kept = tierkeep.createCache({ ttl: '1m' });

export default {
  fetch: app.fetch,
  test: (_controller, env) =>
    checks.runAll({
      ...checks.checksOf(tierkeep),
      // Through a binding, so that each is a request of its own to workerd.
      ...honoChecksOf((path, init) => env.SELF.fetch(`http://localhost${path}`, init)),
      'uses a cache that was made at the top level': async () => {
        await kept.set('k', 1);
        if ((await kept.wrap('k', () => 2)) !== 1) throw new Error('It missed.');
      },
    }),
};
