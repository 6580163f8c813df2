import { AsyncResource } from 'node:async_hooks';
import type { OriginCall } from '../origin/nesting.js';
import { noteCaller, noteWait } from '../origin/nesting.js';
import type { FunctionScope } from './host.js';
import { type IdText, textOfId } from './ids.js';
import type { BatchContext } from './options.js';
import { type IdOf, valuesById } from './results.js';
import { changedAfterCall } from './shared-options.js';

/** Calls whose params are the same, and which may therefore share a batch. */
export interface Group {
  readonly id: string;
  readonly params: unknown;
  /** Throws if the params are no longer what the keys were made from. */
  check(): void;
}

/** One id's load. */
export interface Member {
  /** As the caller gave it. */
  readonly id: unknown;
  readonly text: string;
  readonly call: OriginCall;
}

export interface BatchSource {
  readonly name: string;
  readonly scope: FunctionScope;
  readonly idOf: IdOf | undefined;
  readonly idText: IdText | undefined;
  readonly fetchMany: (ids: unknown[], params: unknown, context: BatchContext) => unknown;
}

interface PendingMember extends Member {
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/** One call of `fetchMany`. Retries, the circuit and the limits see it as one load. */
export class Batch implements OriginCall {
  readonly key: string;
  readonly #source: BatchSource;
  readonly #group: Group;
  /** An id that is invalidated and asked for again is a member twice, and is still fetched once. */
  readonly #members: PendingMember[] = [];
  readonly #ids = new Map<string, unknown>();
  /**
   * The async context of the first id's caller. Whatever sends the batch, such as the end of a tick
   * or the last lookup, may belong to a caller of another batch, and so to another tenant.
   */
  readonly #context = new AsyncResource('tierkeep.batch');
  #abort: AbortController | undefined;

  constructor(source: BatchSource, group: Group) {
    this.key = source.scope.prefix;
    this.#source = source;
    this.#group = group;
  }

  get size(): number {
    return this.#ids.size;
  }

  get background(): boolean {
    return this.#members.every(({ call }) => call.background);
  }

  get signal(): AbortSignal {
    if (this.#abort === undefined) {
      this.#abort = new AbortController();
      this.#follow(0);
    }
    return this.#abort.signal;
  }

  onJoin(joined: () => void): void {
    for (const { call } of this.#members) call.onJoin(joined);
  }

  add({ id, text, call }: Member): Promise<unknown> {
    this.#ids.set(text, id);
    if (!call.background) noteCaller(call);
    noteWait(call, this);
    return new Promise((resolve, reject) =>
      this.#members.push({ id, text, call, resolve, reject }),
    );
  }

  send(): void {
    void this.#context.runInAsyncScope(this.#run, this);
  }

  /** Never rejects. */
  async #run(): Promise<void> {
    const { scope, idOf, idText } = this.#source;
    try {
      this.#group.check();
      if (idText) this.#checkIds(idText);
      const result = await scope.origin.run(scope.policy, this, () => this.#fetch());
      const values = valuesById(result, this.#ids, idOf, idText);
      for (const { text, resolve, reject } of this.#members) {
        const value = values.get(text);
        if (value instanceof Error) reject(value);
        else resolve(value);
      }
    } catch (error) {
      for (const { reject } of this.#members) reject(error);
    }
  }

  /** For an id that its caller has changed since, the old id would be cached as not found. */
  #checkIds(idText: IdText): void {
    for (const [text, id] of this.#ids) {
      if (textOfId(id, idText) !== text) throw changedAfterCall('ids', this.#source.name);
    }
  }

  async #fetch(): Promise<unknown> {
    const { name, scope, fetchMany } = this.#source;
    const started = performance.now();
    const event = () => ({ name, size: this.size, duration: performance.now() - started });
    try {
      // A new array for each attempt, since `fetchMany` may sort or empty it.
      const result = await fetchMany([...this.#ids.values()], this.#group.params, contextOf(this));
      scope.batched(event());
      return result;
    } catch (error) {
      scope.batched({ ...event(), error });
      throw error;
    }
  }

  /** Aborts when all members have. It listens to one at a time, because each signal is costly to make. */
  #follow(from: number): void {
    let reason: unknown;
    for (let at = from; at < this.#members.length; at++) {
      const { signal } = (this.#members[at] as PendingMember).call;
      if (!signal.aborted) {
        signal.addEventListener('abort', () => this.#follow(at));
        return;
      }
      reason = signal.reason;
    }
    this.#abort?.abort(reason);
  }
}

function contextOf(batch: Batch): BatchContext {
  return {
    get signal() {
      return batch.signal;
    },
    background: batch.background,
  };
}
