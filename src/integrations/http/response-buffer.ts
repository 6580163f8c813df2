import type { ServerResponse } from 'node:http';
import { toError } from '../../support/errors.js';
import type { Fields } from './fields.js';
import { copyHeaders, restoreHeaders } from './headers.js';
import {
  absorbHead,
  type Output,
  type OutputMethod,
  outputOf,
  resetStatusMessage,
  setOutput,
} from './output.js';

/** Past this, a held `write` asks its caller to wait for `drain`. */
const HIGH_WATER_MARK = 64 * 1024;

interface Held {
  readonly status: number;
  readonly headers: Fields;
  readonly calls: [OutputMethod, unknown[]][];
  size: number;
}

/** Can stop a response on its way out, and then either let it go on or send another in its place. */
export class ResponseBuffer {
  /** Whether the handler has called `end`. */
  ended = false;
  readonly #res: ServerResponse;
  readonly #output: Output;
  readonly #shouldHold: (method: OutputMethod) => boolean;
  #held: Held | undefined;
  #replaced = false;

  /** `shouldHold` is asked before each call that would send something, unless one is held already. */
  constructor(res: ServerResponse, shouldHold: (method: OutputMethod) => boolean) {
    this.#res = res;
    this.#output = outputOf(res);
    this.#shouldHold = shouldHold;
    setOutput(res, {
      writeHead: (...args) => this.#call('writeHead', args),
      flushHeaders: () => this.#call('flushHeaders', []),
      write: (...args) => this.#call('write', args),
      end: (...args) => this.#call('end', args),
    });
  }

  get holding(): boolean {
    return this.#held !== undefined;
  }

  /** Sends what was held, as it was when it was held. */
  release(): void {
    const res = this.#res;
    const held = this.#take();
    if (held === undefined) return;
    try {
      if (!res.headersSent) {
        res.statusCode = held.status;
        restoreHeaders(res, held.headers);
      }
      const results = held.calls.map(([method, args]) => this.#output[method].apply(res, args));
      if (held.size >= HIGH_WATER_MARK && !results.includes(false)) res.emit('drain');
    } catch (error) {
      // The handler that made the bad call has moved on, and cannot be told.
      res.destroy(toError(error));
    }
  }

  /** Drops what was held and all that follows it. `send` answers in its place, from `headers`. */
  replace(headers: Fields, send: () => void): void {
    const res = this.#res;
    const held = this.#take();
    this.#replaced = true;
    for (const [, args] of held?.calls ?? []) acknowledge(args);
    if (res.headersSent) {
      res.destroy();
      return;
    }
    restoreHeaders(res, headers);
    resetStatusMessage(res);
    // Later middleware, such as compression, has already begun on the response that is dropped.
    const { write, end } = outputOf(res);
    setOutput(res, this.#output);
    send();
    if (!this.ended) setOutput(res, { write, end });
  }

  #call(method: OutputMethod, args: unknown[]): unknown {
    const res = this.#res;
    const done = method === 'write' ? true : res;
    if (this.#replaced) {
      acknowledge(args);
      return done;
    }
    if (this.#held === undefined) {
      if (method === 'writeHead' && !res.headersSent) {
        absorbHead(res, args);
        args = [res.statusCode];
      }
      if (!this.#shouldHold(method)) return this.#output[method].apply(res, args);
      this.#held = { status: res.statusCode, headers: copyHeaders(res), calls: [], size: 0 };
      // To the handler the response has gone, so that it does not try to answer twice.
      Object.defineProperties(res, {
        headersSent: { configurable: true, value: true },
        writableEnded: { configurable: true, get: () => this.ended },
      });
    } else if (this.ended || method === 'writeHead') {
      return done;
    }
    this.ended = method === 'end';
    this.#held.calls.push([method, args]);
    if (method !== 'write') return res;
    this.#held.size += (args[0] as { length?: number } | undefined)?.length ?? 0;
    return this.#held.size < HIGH_WATER_MARK;
  }

  #take(): Held | undefined {
    const held = this.#held;
    this.#held = undefined;
    Reflect.deleteProperty(this.#res, 'headersSent');
    Reflect.deleteProperty(this.#res, 'writableEnded');
    return held;
  }
}

/** A handler may be waiting for the callback of a write that will never be sent. */
function acknowledge(args: unknown[]): void {
  const callback = args.at(-1);
  if (typeof callback === 'function') process.nextTick(callback);
}
