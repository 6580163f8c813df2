import { hasMethods } from '../../stores/keyv/shape.js';
import { soon } from '../../support/timers.js';
import type { Fields } from '../http/fields.js';
import type { Http } from './platform.js';

/** A response as it left, after outer interceptors, hooks and middleware have had their say. */
export interface SentResponse {
  readonly status: number;
  readonly headers: Fields;
  /** What Nest gave the platform to serialize. */
  readonly body: unknown;
}

/**
 * Resolves as the response's headers are written, which is when a session's middleware adds its
 * cookie. It does not wait for the body, so a slow client holds up nobody. Undefined for a
 * response that a unit test has made up, which is never sent.
 */
export function whenSent({ response }: Http): Promise<SentResponse> | undefined {
  const raw = response.raw ?? response;
  if (!hasMethods(raw, 'writeHead', 'end')) return undefined;
  return new Promise((resolve) => {
    let body: unknown;
    const settle = () => resolve({ status: raw.statusCode, headers: response.getHeaders(), body });
    after(response, response.raw ? 'send' : 'json', (sent) => {
      body = sent;
    });
    // A microtask later, so that the call that sends the body has returned.
    after(raw, 'writeHead', () => soon(settle));
    after(raw, 'end', () => {
      // Node writes no headers once the client has gone, but the result is still worth storing.
      if (!raw.headersSent && 'destroyed' in raw && raw.destroyed) {
        (raw as { writeHead?(status: number): unknown }).writeHead?.(raw.statusCode);
      }
    });
  });
}

function after(target: object, name: string, listener: (first: unknown) => void): void {
  const method = Reflect.get(target, name);
  Reflect.set(target, name, function (this: unknown, ...args: unknown[]) {
    const result = method.apply(this, args);
    listener(args[0]);
    return result;
  });
}
