export { cacheHandler as default } from './index.js';
