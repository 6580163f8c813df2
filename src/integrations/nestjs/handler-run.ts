import { clearImmediate, setImmediate } from 'node:timers';
import { StreamableFile } from '@nestjs/common';
import {
  dematerialize,
  materialize,
  Observable,
  type ObservableNotification,
  type Subscriber,
} from 'rxjs';

/** One run of a handler and of the interceptors inside ours. */
export interface HandlerRun {
  /** Its result, if it gave exactly one and that is not a stream. */
  readonly value: unknown;
  /** All that it has emitted and is yet to emit, for one subscriber. */
  readonly output: Observable<unknown>;
  stop(): void;
}

/**
 * Subscribes to a handler, and resolves once it is clear whether there is one result. An observable
 * that is still open one iteration of the event loop after its first value is a stream, and is let through.
 */
export function runHandler(source: Observable<unknown>): Promise<HandlerRun> {
  return new Promise((resolve, reject) => {
    const early: ObservableNotification<unknown>[] = [];
    let sink: Subscriber<ObservableNotification<unknown>> | undefined;
    let streamCheck: NodeJS.Immediate | undefined;
    const stop = (): void => subscription.unsubscribe();
    const output = new Observable<ObservableNotification<unknown>>((subscriber) => {
      for (const notification of early.splice(0)) subscriber.next(notification);
      sink = subscriber;
      return stop;
    }).pipe(dematerialize());
    const settle = (value?: unknown): void =>
      resolve({ value: isStream(value) ? undefined : value, output, stop });

    const subscription = source.pipe(materialize()).subscribe((notification) => {
      if (sink !== undefined) return sink.next(notification);
      const [first] = early;
      early.push(notification);
      if (notification.kind === 'N') {
        streamCheck ??= setImmediate(settle);
        return;
      }
      clearImmediate(streamCheck);
      if (notification.kind === 'E' && first === undefined) reject(notification.error);
      else
        settle(
          notification.kind === 'C' && early.length === 2 && first?.kind === 'N'
            ? first.value
            : undefined,
        );
    });
  });
}

export function isStream(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (value instanceof StreamableFile || Symbol.asyncIterator in value) return true;
  if ('pipe' in value && typeof value.pipe === 'function') return true;
  // By its tag, because the first use of the global `Response` loads all of fetch.
  return /^\[object (Response|Blob|File)\]$/.test(Object.prototype.toString.call(value));
}
