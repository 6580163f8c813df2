// Makes a cache on a NATS bus and never uses it. The process must exit by itself.
import { createCache } from '../../../src/index.js';
import { natsBus } from '../../../src/integrations/nats/index.js';

createCache({ bus: natsBus(process.argv[2]) }).on('error', () => {});
