import { ignore } from '../../support/errors.js';
import { nextIteration } from '../../support/timers.js';
import { ABORTED } from './loads.js';
import { bytesOf } from './output.js';
import type { Recording } from './recording.js';

type Body = ReadableStream<Uint8Array>;

/** Hears of a body as it passes. */
export interface BodyWatcher {
  chunk(bytes: Uint8Array): void;
  /** The stream ends once this has, and fails if this does. */
  end(): unknown;
  /** The body has failed, or its reader has left. */
  abort(): void;
}

export function recorderOf<Req, Res>(recording: Recording<Req, Res>): BodyWatcher {
  return {
    chunk: (bytes) => recording.wantsBody && recording.add(bytesOf([bytes])),
    end: () => recording.end(),
    abort: () => recording.giveUp(ABORTED),
  };
}

/** The same body, read up to `readAhead` bytes ahead of its client, who so does not set the pace. */
export function tapBody(body: Body, watcher: BodyWatcher, readAhead: number): Body {
  const reader = body.getReader();
  let cancelled = false;
  return new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        try {
          const { done, value } = await reader.read();
          if (cancelled) return;
          if (done) {
            await watcher.end();
            if (!cancelled) controller.close();
            return;
          }
          // A copy, because the source may fill its buffer again while this one waits in the queue.
          const bytes = Buffer.from(value);
          watcher.chunk(bytes);
          controller.enqueue(bytes);
        } catch (error) {
          watcher.abort();
          reader.cancel(error).catch(ignore);
          throw error;
        }
      },
      cancel(reason) {
        cancelled = true;
        watcher.abort();
        return reader.cancel(reason);
      },
    },
    // An empty chunk counts too, or a source of nothing else would be read without end.
    { highWaterMark: readAhead + 1, size: (chunk) => chunk.length || 1 },
  );
}

/**
 * As `tapBody`, but a body that is all there at once comes back as bytes, so that it is sent with
 * its length. A `Response` gives every body as a stream, and does not say which kind it has.
 */
export async function tapOrRead(
  body: Body,
  watcher: BodyWatcher,
  readAhead: number,
): Promise<Body | Uint8Array> {
  const { stream, isWhole } = await new Promise<{ stream: Body; isWhole: boolean }>((resolve) => {
    const end = () => {
      resolve({ stream, isWhole: true });
      return watcher.end();
    };
    const stream = tapBody(body, { ...watcher, end }, readAhead);
    void nextIteration().then(() => resolve({ stream, isWhole: false }));
  });
  return isWhole ? new Uint8Array(await new Response(stream).arrayBuffer()) : stream;
}
