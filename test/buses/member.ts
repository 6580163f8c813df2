// A cache on a bus. It tells its parent what it hears, and disconnects when the parent does.
import { createCache } from '../../src/index.js';
import { BUSES } from './kinds.js';

const [kind, address, name] = process.argv.slice(2);
const cache = createCache({ bus: BUSES[kind](address, name), storeTimeout: 5000 });
const tell = (news) => process.connected && process.send(news);
cache.on('error', () => {});
cache.on('invalidated', () => tell('invalidated'));
cache.on('busDown', ({ error }) => tell(`down: ${error.code}`));
process.on('disconnect', () => void cache.disconnect());
cache.ready({ timeout: '20s' }).then(
  () => tell('ready'),
  () => tell('failed'),
);
