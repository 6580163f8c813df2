import type { Request, Response } from 'express';
import { soon } from '../../support/timers.js';
import type { Settings } from '../http/cache-options.js';
import { setValidators } from '../http/conditional.js';
import type { Fields } from '../http/fields.js';
import { ABORTED } from '../http/loads.js';
import {
  absorbHead,
  answerIfCurrent,
  bytesOf,
  type Output,
  outputOf,
  setOutput,
} from '../http/output.js';
import { Recording } from '../http/recording.js';
import type { Run } from '../http/route-handler.js';

/** Copies a response as it goes to its client. It delays nothing. */
export class ResponseRecorder {
  /** True once something else has taken the response over. */
  abandoned = false;
  readonly #req: Request;
  readonly #res: Response;
  readonly #output: Output;
  /** As the request arrived: later middleware is free to change its headers. */
  readonly #request: Fields;
  readonly #recording: Recording<Request, Response>;
  #writing = false;

  constructor(
    req: Request,
    res: Response,
    run: Run,
    settings: Settings<Request, Response>,
    earlier: Fields,
  ) {
    this.#req = req;
    this.#res = res;
    this.#output = outputOf(res);
    this.#request = { ...req.headers };
    this.#recording = new Recording(run, settings, this.#request, earlier);
    setValidators(req.headers);
    setOutput(res, {
      writeHead: (...args) => this.#writeHead(args),
      write: (...args) => this.#write('write', args),
      end: (...args) => this.#write('end', args),
    });
    // Not at once: serverless-http emits `close` inside `end`, before its chunk is recorded.
    res.once('close', () => soon(() => this.#recording.giveUp(ABORTED)));
  }

  /** Leaves the request and the response as they would be without it. */
  abandon(): void {
    this.abandoned = true;
    setValidators(this.#req.headers, this.#request);
    this.#recording.giveUp('nested');
  }

  #writeHead(args: unknown[]): unknown {
    const req = this.#req;
    const res = this.#res;
    if (res.headersSent || this.abandoned) return this.#output.writeHead.apply(res, args);
    absorbHead(res, args);
    this.#recording.begin(res, req, res);
    setValidators(req.headers, this.#request);
    answerIfCurrent(this.#request, res);
    const result = this.#output.writeHead.call(res, res.statusCode);
    this.#recording.confirm(res.getHeaders());
    return result;
  }

  #write(method: 'write' | 'end', args: unknown[]): unknown {
    const res = this.#res;
    const recording = this.#recording;
    // An `end` further out may pass its chunk to `write`, which must not record it again.
    if (!recording.wantsBody || this.#writing) return this.#output[method].apply(res, args);
    let result: unknown;
    this.#writing = true;
    try {
      result = this.#output[method].apply(res, args);
    } finally {
      this.#writing = false;
    }
    if (recording.wantsBody) recording.add(bytesOf(args));
    if (method === 'end') {
      recording.end();
      return result;
    }
    // Others wait for this body, so a slow client must not set its pace. `maxBodyBytes` is the bound.
    return recording.wantsBody ? true : result;
  }
}
