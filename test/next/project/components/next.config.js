import { config } from '../cache/config.js';

export default { ...config, cacheComponents: true };
