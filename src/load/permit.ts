import type { RateLimitSettings } from '../policy/guard-settings.js';

/** One call of the origin, as its guards see it. */
export interface OriginCall {
  readonly key: string;
  readonly signal: AbortSignal;
  /** True while no caller waits for it. */
  readonly background: boolean;
  /** Calls `joined` when a caller starts to wait. A later listener replaces an earlier one. */
  onJoin(joined: () => void): void;
}

/** Resolves once the call has its permits. */
export async function awaitPermit(
  { limiter, key, request }: RateLimitSettings,
  call: OriginCall,
): Promise<void> {
  const name = typeof key === 'function' ? key(call.key) : key;
  const acquire = (priority: 'user' | 'background', signal: AbortSignal) =>
    limiter.acquire(name, { ...request, signal, priority });
  // Only an adaptive limiter queues users and background work apart. With any other, asking again
  // as a user would only send the call to the back of the same queue.
  if (!call.background || !limiter.adaptive) {
    await acquire(call.background ? 'background' : 'user', call.signal);
    return;
  }

  // Background work can be paused for minutes, and a user who joins it must not be.
  const leave = new AbortController();
  const abort = (): void => leave.abort();
  call.onJoin(abort);
  call.signal.addEventListener('abort', abort);
  try {
    await acquire('background', leave.signal);
  } catch (error) {
    call.signal.throwIfAborted();
    if (!leave.signal.aborted) throw error;
    await acquire('user', call.signal);
  } finally {
    call.signal.removeEventListener('abort', abort);
  }
}
