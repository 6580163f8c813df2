import type { FastifyReply, FastifyRequest } from 'fastify';
import { soon } from '../../support/timers.js';
import type { Settings } from '../http/cache-options.js';
import { setValidators } from '../http/conditional.js';
import type { Fields } from '../http/fields.js';
import { copyHeaders, DraftHead } from '../http/headers.js';
import { ABORTED } from '../http/loads.js';
import { absorbHead, answerIfCurrent, bytesOf, outputOf, setOutput } from '../http/output.js';
import { type Original, Recording } from '../http/recording.js';
import { questionFor, renewHead } from '../http/revalidation.js';
import type { Run } from '../http/route-handler.js';
import { responseBar } from '../http/sharing.js';
import type { StoredResponse } from '../http/stored.js';
import { recorderOf } from '../http/web-body.js';
import { isStream, payloadOf, tapStream } from './payload.js';
import { ReplyHead } from './reply-head.js';

/**
 * Copies what a handler sends, once it is serialized and before any `onSend` hook has had it. Those
 * run for a hit too, so what they add for one request must not be stored. Whether the response may
 * be shared is judged by the headers that leave, with the cookies that the hooks have set.
 */
export class ReplyRecorder {
  /** While this is set, the reply is waiting in a hook, and Fastify's own second `send` is ignored. */
  held = false;
  readonly #reply: FastifyReply;
  readonly #settings: Settings<FastifyRequest, FastifyReply>;
  readonly #recording: Recording<FastifyRequest, FastifyReply>;
  readonly #earlier: Fields;
  /** The request's headers as they arrived. */
  readonly #request: Fields;
  /** The response that the handler has been asked about, and that a 304 renews. */
  #asked: StoredResponse | undefined;
  #original: Original | undefined;
  #payloads = 0;
  #hasSerializer = false;
  #abandoned = false;

  constructor(
    reply: FastifyReply,
    request: Fields,
    run: Run,
    settings: Settings<FastifyRequest, FastifyReply>,
    earlier: Fields,
  ) {
    this.#reply = reply;
    this.#settings = settings;
    this.#earlier = earlier;
    this.#request = { ...request };
    this.#recording = new Recording(run, settings, this.#request, earlier);
    const question = questionFor(run.stale, request);
    this.#asked = question && run.stale;
    setValidators(reply.request.raw.headers, question);

    const { send, serializer, raw } = reply;
    reply.send = (payload?: unknown) =>
      this.held ? reply : send.call(reply, this.#abandoned ? payload : this.#take(payload));
    reply.serializer = (serialize) => {
      this.#hasSerializer = true;
      return serializer.call(reply, serialize);
    };
    const { writeHead } = outputOf(raw);
    setOutput(raw, {
      writeHead: (...args) => {
        if (raw.headersSent || this.#abandoned) return writeHead.apply(raw, args);
        this.#judge(args);
        const result = writeHead.call(raw, raw.statusCode);
        this.#recording.confirm(raw.getHeaders());
        return result;
      },
    });
    raw.once('close', () => soon(() => this.#recording.giveUp(ABORTED)));
  }

  /** The cache answers in the handler's place. */
  abandon(): void {
    this.#abandoned = true;
    setValidators(this.#reply.request.raw.headers, this.#request);
  }

  /** Fastify shows no hook what its serializer makes before `onSend`, so it is asked for that here. */
  serialize(payload: unknown): void {
    try {
      const body = this.#reply.serialize(payload);
      if (typeof body === 'string') this.#keepBytes(body, 'serialized');
      else this.#keepBytes(new Uint8Array(body));
    } catch {
      // Fastify is about to fail in the same way, and reports it.
    }
  }

  /** Gives the payload that is to be sent in place of this one. */
  #take(payload: unknown): unknown {
    const reply = this.#reply;
    const stale = this.#asked;
    this.#asked = undefined;
    // The question was for the handler. A hook that answered it would give the client a 304.
    setValidators(reply.request.raw.headers);
    if (stale !== undefined && reply.statusCode === 304) {
      renewHead(stale, new ReplyHead(reply), this.#earlier);
      this.#keepBytes(stale.body, stale.text);
      return payloadOf(stale, reply);
    }
    if (isStream(payload)) {
      const { statuses, maxBodyBytes } = this.#settings;
      const mayStore = statuses.has(reply.statusCode) && !responseBar(reply.getHeaders());
      if (!mayStore || !this.#keepHead()) return payload;
      return tapStream(payload, recorderOf(this.#recording), maxBodyBytes);
    }
    if (typeof payload === 'string') {
      // Fastify gives a string to the reply's own serializer, if it has a type.
      if (this.#hasSerializer && reply.hasHeader('content-type')) this.serialize(payload);
      else this.#keepBytes(payload, 'plain');
    } else if (payload === undefined || ArrayBuffer.isView(payload)) {
      this.#keepBytes(
        payload && new Uint8Array(payload.buffer, payload.byteOffset, payload.byteLength),
      );
    }
    return payload;
  }

  #keepBytes(body: string | Uint8Array | undefined, text?: StoredResponse['text']): void {
    if (!this.#keepHead(text)) return;
    this.#recording.add(bytesOf([body]));
    this.#recording.end();
  }

  /** Says whether this is the first payload. With a second, there is no telling which one leaves. */
  #keepHead(text?: StoredResponse['text']): boolean {
    const head = new DraftHead(this.#reply.statusCode, copyHeaders(new ReplyHead(this.#reply)));
    this.#original = this.#payloads++ === 0 ? { head, text } : undefined;
    return this.#original !== undefined;
  }

  #judge(args: unknown[]): void {
    const reply = this.#reply;
    const { raw, request } = reply;
    absorbHead(raw, args);
    // A hijacked reply, a `Response` and what Fastify's own error handler writes have no original.
    const original =
      this.#original?.head.statusCode === raw.statusCode ? this.#original : 'payload';
    this.#recording.begin(raw, request, reply, original);
    setValidators(request.raw.headers, this.#request);
    answerIfCurrent(this.#request, raw);
  }
}
