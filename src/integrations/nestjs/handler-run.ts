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
 * that is still open a turn after its first value is a stream, and is not held back any longer.
 */
export function runHandler(source: Observable<unknown>): Promise<HandlerRun> {
  return new Promise((resolve, reject) => {
    const early: ObservableNotification<unknown>[] = [];
    let sink: Subscriber<ObservableNotification<unknown>> | undefined;
    let turn: NodeJS.Immediate | undefined;
    const stop = (): void => subscription.unsubscribe();
    const output = new Observable<ObservableNotification<unknown>>((subscriber) => {
      for (const notice of early.splice(0)) subscriber.next(notice);
      sink = subscriber;
      return stop;
    }).pipe(dematerialize());
    const settle = (value?: unknown): void =>
      resolve({ value: isStream(value) ? undefined : value, output, stop });

    const subscription = source.pipe(materialize()).subscribe((notice) => {
      if (sink !== undefined) return sink.next(notice);
      const [first] = early;
      early.push(notice);
      if (notice.kind === 'N') {
        turn ??= setImmediate(settle);
        return;
      }
      clearImmediate(turn);
      if (notice.kind === 'E' && first === undefined) reject(notice.error);
      else
        settle(
          notice.kind === 'C' && early.length === 2 && first?.kind === 'N'
            ? first.value
            : undefined,
        );
    });
  });
}

function isStream(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (value instanceof StreamableFile || Symbol.asyncIterator in value) return true;
  if ('pipe' in value && typeof value.pipe === 'function') return true;
  // By its tag, because the first use of the global `Response` loads all of fetch.
  return /^\[object (Response|Blob|File)\]$/.test(Object.prototype.toString.call(value));
}
