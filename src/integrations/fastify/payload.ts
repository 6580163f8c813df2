import { pipeline, type Readable, Transform } from 'node:stream';
import type { FastifyReply, onSendHookHandler } from 'fastify';
import { ignore } from '../../support/errors.js';
import type { StoredResponse } from '../http/stored.js';
import { type BodyWatcher, tapBody } from '../http/web-body.js';

type Stream = Readable | ReadableStream<Uint8Array>;

/** Decoded once for as long as a response stays in memory. */
const texts = new WeakMap<StoredResponse, string>();
/** The text that was last given to a reply, and its bytes. */
let latest: { text: string; body: Uint8Array } | undefined;

/** Readies `reply` for a stored body, and gives that as the type that its hooks were given on the miss. */
export function payloadOf(stored: StoredResponse, reply: FastifyReply): string | Uint8Array {
  const { body, text } = stored;
  if (text === undefined) return body;
  // A serializer that an earlier hook has set would be applied a second time.
  if (text === 'serialized') reply.serializer(keepText);
  let decoded = texts.get(stored);
  if (decoded === undefined) {
    decoded = bufferOf(body).toString();
    texts.set(stored, decoded);
  }
  latest = { text: decoded, body };
  return decoded;
}

/** The last `onSend` hook of a cached route. A text that no hook has changed need not be encoded again. */
export const reuseBytes: onSendHookHandler = (_request, _reply, payload, done) => {
  const known = latest;
  latest = undefined;
  if (known === undefined || payload !== known.text) return done();
  done(null, bufferOf(known.body));
};

function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** It is given anything else only by an error handler, after a hook has failed. */
function keepText(payload: unknown): string {
  return typeof payload === 'string' ? payload : JSON.stringify(payload);
}

export function isStream(payload: unknown): payload is Stream {
  const stream = payload as Partial<Readable & ReadableStream> | null | undefined;
  if (typeof stream?.getReader === 'function') return !stream.locked;
  return typeof stream?.pipe === 'function' && typeof stream.read === 'function';
}

/** `tapBody` for either kind of stream. */
export function tapStream(source: Stream, watcher: BodyWatcher, readAhead: number): Stream {
  if ('getReader' in source) return tapBody(source, watcher, readAhead);
  const tap = new Transform({
    readableHighWaterMark: readAhead + 1,
    transform(chunk, _encoding, done) {
      watcher.chunk(chunk);
      done(null, chunk);
    },
    flush(done) {
      watcher.end();
      done();
    },
  });
  // Fastify hears of a failure from the stream that it is given.
  return pipeline(source, tap, (error) => error && watcher.abort());
}

/** Frees what a payload that will not be sent holds open. */
export function discard(payload: unknown): void {
  if (!isStream(payload)) return;
  if ('getReader' in payload) payload.cancel().catch(ignore);
  else payload.destroy();
}
