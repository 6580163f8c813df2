// Redis's client tracking for the fake shared tier, with the store's own `Reports` on the client's side.

import { Reports } from '../../src/stores/redis/tracking/reports.js';
import { encodeMessage } from '../../src/tier/message.js';
import type { Operation, Outcome } from '../../src/tier/operations.js';
import type { FakeServer } from './fake-shared.js';

const HEARTBEAT = 1000;

/** One client's connection, on which replies and reports keep their order. */
export interface Line {
  call<T>(work: () => T): Promise<T>;
  /** Sends a report, which is lost if the connection is. */
  push(report: () => void): void;
  tell(text: string): void;
}

export class FakeTracking {
  readonly reports: Reports;
  readonly #server: FakeServer;
  readonly #line: Line;
  /** What each key, and each lease key, held when it was last read. */
  readonly #tracked = { entry: new Map<string, unknown>(), lease: new Map<string, unknown>() };
  /** Reports of a command that is running, which follow its reply. */
  readonly #pending: (() => void)[] = [];

  constructor(server: FakeServer, line: Line) {
    this.#server = server;
    this.#line = line;
    this.reports = new Reports({
      tell: (writer, notice) => line.tell(encodeMessage(writer, notice)),
      read: (key) => line.call(() => this.read(key)),
    });
    setInterval(() => {
      line.call(() => undefined).then(this.reports.beat(), () => {});
    }, HEARTBEAT);
  }

  read(key: string) {
    this.#track('entry', key);
    return this.#server.stored(key)?.entry;
  }

  /** Runs an operation as the tracked script does, and lists its key in `wrote` if it changes that. */
  run(operation: Operation, apply: () => Outcome, wrote: string[]): Outcome {
    const { key } = operation;
    const isBeside = 'beside' in operation && operation.beside;
    if (!isBeside) this.#track('entry', key);
    const before = this.#contentOf('entry', key);
    if (operation.type === 'acquire' && operation.mode !== 'first') this.#track('lease', key);
    const outcome = apply();
    const after = this.#contentOf('entry', key);
    if (after !== before) wrote.push(key);
    if (after !== before && after !== undefined) this.#track('entry', key);
    this.notice();
    return outcome;
  }

  /** Finds the keys that have changed, by whatever means. Each is reported once. */
  notice(): void {
    for (const kind of ['entry', 'lease'] as const) {
      for (const [key, content] of this.#tracked[kind]) {
        if (this.#contentOf(kind, key) === content) continue;
        this.#tracked[kind].delete(key);
        const { reports } = this;
        this.#pending.push(() =>
          kind === 'entry' ? reports.changed(key) : reports.leaseChanged(key),
        );
      }
    }
  }

  send(): void {
    for (const report of this.#pending.splice(0)) this.#line.push(report);
  }

  /** Tracking ends with its connection. */
  forget(): void {
    this.#tracked.entry.clear();
    this.#tracked.lease.clear();
  }

  #track(kind: 'entry' | 'lease', key: string): void {
    this.notice();
    this.#tracked[kind].set(key, this.#contentOf(kind, key));
  }

  #contentOf(kind: 'entry' | 'lease', key: string): unknown {
    const stored = kind === 'entry' ? this.#server.stored(key) : undefined;
    return stored ?? this.#server.leases.textOf(key, kind === 'lease');
  }
}
