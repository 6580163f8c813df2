import type { IncomingMessage, ServerResponse } from 'node:http';

/**
 * Speeds up all later use of a request and its response, and changes no value on either.
 *
 * Express swaps their prototypes and then adds properties, after which V8 gives each one a hidden
 * class of its own, so that every property access in Node's HTTP code misses its inline cache.
 * Deleting a property turns an object into a dictionary, and those do share a class.
 */
export function shareShapes(req: IncomingMessage, res: ServerResponse): void {
  redefine(req, 'complete');
  redefine(res, 'sendDate');
}

function redefine(object: object, name: string): void {
  const property = Object.getOwnPropertyDescriptor(object, name);
  if (property && Reflect.deleteProperty(object, name)) {
    Object.defineProperty(object, name, property);
  }
}
