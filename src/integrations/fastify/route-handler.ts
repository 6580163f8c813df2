import type {
  FastifyReply,
  FastifyRequest,
  onSendHookHandler,
  preSerializationHookHandler,
} from 'fastify';
import type { Settings } from '../http/cache-options.js';
import type { Fields } from '../http/fields.js';
import { copyHeaders, restoreHeaders } from '../http/headers.js';
import { handlerFailed } from '../http/loads.js';
import { NodeHandler } from '../http/node-handler.js';
import { report } from '../http/replay.js';
import type { Incoming } from '../http/request-key.js';
import type { Run, WriteHead } from '../http/route-handler.js';
import type { StoredResponse } from '../http/stored.js';
import { discard, payloadOf } from './payload.js';
import { ReplyRecorder } from './recorder.js';
import { ReplyHead } from './reply-head.js';

/** A 5xx that waits in `onSend`. */
interface Held {
  readonly status: number;
  readonly payload: unknown;
  send(): void;
}

/** The replies whose handlers are being recorded. */
const running = new WeakMap<FastifyReply, FastifyHandler>();

/** The last `preSerialization` hook of a cached route. */
export const noteSerialized: preSerializationHookHandler = (_request, reply, payload, done) => {
  running.get(reply)?.recorder?.serialize(payload);
  done(null, payload);
};

/** The first of a cached route's own `onSend` hooks. */
export const holdFailure: onSendHookHandler = (_request, reply, payload, done) => {
  const handler = running.get(reply);
  if (handler === undefined) done();
  else handler.onSend(payload, done);
};

/** A route's handler, with its serializer and its error handler. */
export class FastifyHandler extends NodeHandler {
  recorder: ReplyRecorder | undefined;
  readonly #reply: FastifyReply;
  readonly #incoming: Incoming;
  readonly #next: (error?: Error) => void;
  readonly #settings: Settings<FastifyRequest, FastifyReply>;
  /** The headers that earlier hooks set. */
  #earlier: Fields = {};
  /** Set while a stale response could take the place of a 5xx. */
  #onAnswer: ((failure: number | undefined) => void) | undefined;
  #held: Held | undefined;

  constructor(
    reply: FastifyReply,
    incoming: Incoming,
    next: (error?: Error) => void,
    settings: Settings<FastifyRequest, FastifyReply>,
  ) {
    super(reply.request.raw, reply.raw);
    this.#reply = reply;
    this.#incoming = incoming;
    this.#next = next;
    this.#settings = settings;
  }

  protected get heldStatus(): number | undefined {
    return this.#held?.status;
  }

  answerWith(stored: StoredResponse, writeHead: WriteHead): void {
    const reply = this.#reply;
    const head = new ReplyHead(reply);
    const held = this.#take();
    if (held !== undefined) {
      this.recorder?.abandon();
      discard(held.payload);
      if (reply.sent) return;
      // The hooks that have run will not write their cookies a second time.
      restoreHeaders(head, { ...this.#earlier, 'set-cookie': reply.getHeader('set-cookie') });
    }
    reply.send(writeHead(head, held?.status) ? payloadOf(stored, reply) : undefined);
  }

  refuse(error: Error, status: number | undefined): void {
    if (status !== undefined) this.#reply.code(status);
    this.#next(error);
  }

  onSend(payload: unknown, send: () => void): void {
    const status = this.#reply.statusCode;
    const onAnswer = this.#onAnswer;
    this.#onAnswer = undefined;
    if (onAnswer === undefined || this.recorder === undefined || status < 500) {
      onAnswer?.(undefined);
      send();
      return;
    }
    this.#held = { status, payload, send };
    this.recorder.held = true;
    onAnswer(status);
  }

  protected run(run: Run): void {
    const reply = this.#reply;
    this.#earlier = copyHeaders(new ReplyHead(reply));
    this.recorder = new ReplyRecorder(
      reply,
      this.#incoming.headers,
      run,
      this.#settings,
      this.#earlier,
    );
    running.set(reply, this);
    if (run.stale !== undefined) {
      this.failed = new Promise((resolve) => {
        reply.raw.once('close', () => resolve(false));
        this.#onAnswer = (failure) => {
          if (failure !== undefined) run.fail(handlerFailed(failure));
          resolve(failure !== undefined);
        };
      });
    }
    this.#next();
  }

  protected pass(reason: string): void {
    report(new ReplyHead(this.#reply), 'MISS', reason);
    this.#next();
  }

  protected release(): void {
    this.#onAnswer = undefined;
    this.#take()?.send();
  }

  #take(): Held | undefined {
    const held = this.#held;
    this.#held = undefined;
    if (this.recorder !== undefined) this.recorder.held = false;
    return held;
  }
}
