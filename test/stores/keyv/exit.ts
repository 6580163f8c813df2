// Freezes the server with calls pending, closes the tier, and must then end by itself.
import { KeyvMemcache } from '@keyv/memcache';
import { createKeyvTier } from '../../../src/stores/keyv/index.js';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { pause } from '../../support/async.js';
import { createKeyv, Keyv } from '../../support/keyv.js';

const [kind, address, pid] = process.argv.slice(2);
const keyv = {
  redis: () => createKeyv(address),
  memcache: () => new Keyv({ store: new KeyvMemcache(address) }),
  memcachedStore: () => memcachedStore(address),
}[kind]();
const context = { onError() {} };
const tier = abilitiesOf(keyv)?.createTier(context) ?? createKeyvTier(keyv, context);

await tier.ping();
process.kill(Number(pid), 'SIGSTOP');
await pause(20);
tier.read(['k']).catch(() => {});
tier.apply([{ type: 'delete', key: 'k' }]).catch(() => {});
await pause(20);
await tier.close();
console.log('closed');
