export { type NatsBusOptions, natsBus } from './bus.js';
export type { NatsConnectionLike } from './client.js';
export type { NatsConnectionOptions } from './dial.js';
