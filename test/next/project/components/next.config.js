import { config, path } from '../cache/config.js';

export default {
  ...config,
  cacheComponents: true,
  cacheHandlers: { default: path('./functions.js') },
};
