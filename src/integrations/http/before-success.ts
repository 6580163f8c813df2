import type { ServerResponse } from 'node:http';
import { copyHeaders } from './headers.js';
import { ResponseBuffer } from './response-buffer.js';

/**
 * Holds a 2xx or 3xx until `work` is done. A streamed answer waits for it twice, because its handler
 * can write data until it ends. If it fails, `onError` answers instead.
 */
export function beforeSuccess(
  res: ServerResponse,
  onError: (error: unknown) => void,
  work: () => Promise<void>,
): void {
  const earlier = copyHeaders(res);
  let begun = false;
  const buffer = new ResponseBuffer(res, (method) => {
    if (res.statusCode >= 400 || (begun && method !== 'end') || buffer.ended) return false;
    begun = true;
    // Later in this tick, when a handler that calls `writeHead` and then `end` has called both.
    queueMicrotask(() => workAndRelease().catch(fail));
    return true;
  });

  async function workAndRelease(): Promise<void> {
    const endedBefore = buffer.ended;
    await work();
    if (buffer.ended && !endedBefore) await work();
    buffer.release();
  }

  /** To report success would tell the client that it can read what it wrote. */
  function fail(error: unknown): void {
    buffer.replace(earlier, () => {
      res.statusCode = 500;
      if (buffer.ended) onError(error);
      else res.destroy();
    });
  }
}
