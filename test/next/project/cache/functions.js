export { useCacheHandler as default } from './index.js';
