import * as tierkeep from 'tierkeep';
import checks from './checks.cjs';

// Workers make their cache at the top level, where workerd allows no timer and no random value.
const kept = tierkeep.createCache({ ttl: '1m' });

export default {
  test: () =>
    checks.runAll({
      ...checks.checksOf(tierkeep),
      'uses a cache that was made at the top level': async () => {
        await kept.set('k', 1);
        if ((await kept.wrap('k', () => 2)) !== 1) throw new Error('It missed.');
      },
    }),
};
