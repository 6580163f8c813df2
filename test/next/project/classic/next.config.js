export { config as default } from '../cache/config.js';
