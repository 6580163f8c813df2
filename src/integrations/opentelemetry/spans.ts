import { context, type Span, SpanStatusCode, type Tracer, trace } from '@opentelemetry/api';
import type { CacheManager } from '../../cache/cache-manager.js';
import type { CacheHooks } from '../../cache/hooks.js';
import { redact, TierkeepError, toError } from '../../support/errors.js';

/** Makes each load a span, under the span of the call that began it. Returns a function that stops. */
export function traceLoads(
  cache: CacheManager,
  tracer: Tracer,
  name: string,
  withKeys: boolean,
): () => void {
  const hook = async ({ key, signal, background, proceed }: CacheHooks['aroundLoad']) => {
    const attributes = {
      'tierkeep.cache': name,
      'tierkeep.background': background,
      ...(withKeys && { 'tierkeep.key': redact(key) }),
    };
    const span = tracer.startSpan('tierkeep.load', { attributes });
    const fail = (error: unknown): void => {
      if (!span.isRecording()) return;
      recordFailure(span, error, withKeys);
      span.end();
    };
    // A loader that ignores its timeout may never settle, and an open span is never exported.
    const abandon = (): void => fail(signal.reason);
    if (signal.aborted) abandon();
    signal.addEventListener('abort', abandon);
    try {
      await context.with(trace.setSpan(context.active(), span), proceed);
      if (span.isRecording()) span.end();
    } catch (error) {
      fail(error);
    } finally {
      signal.removeEventListener('abort', abandon);
    }
  };
  cache.onHook('aroundLoad', hook);
  return () => cache.offHook('aroundLoad', hook);
}

function recordFailure(span: Span, thrown: unknown, withKeys: boolean): void {
  const error = toError(thrown);
  const code = error instanceof TierkeepError ? String(error.code) : undefined;
  // Our own messages quote the key, and a stack repeats the message.
  const exception =
    code !== undefined && !withKeys
      ? { name: error.name, message: code }
      : { name: error.name, message: redact(`${error.message}`), stack: redact(`${error.stack}`) };
  span.setAttribute('error.type', code ?? error.name);
  span.recordException(exception);
  span.setStatus({ code: SpanStatusCode.ERROR, message: exception.message });
}
