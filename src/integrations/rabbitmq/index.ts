export { type RabbitBusOptions, rabbitBus } from './bus.js';
