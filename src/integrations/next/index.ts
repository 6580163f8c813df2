export { type NextHandlers, type NextHandlersOptions, nextHandlers } from './handlers.js';
