export { type NatsBusOptions, natsBus } from './bus.js';
