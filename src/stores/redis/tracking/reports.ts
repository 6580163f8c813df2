import { LRUCache } from 'lru-cache';
import { atEndOfTick } from '../../../support/timers.js';
import { keptUntil } from '../../../tier/entry.js';
import { TAG_PREFIX } from '../../../tier/keys.js';
import type { Notice } from '../../../tier/message.js';
import type {
  LeaseAnswer,
  Operation,
  Outcome,
  ReadResult,
  Snapshot,
} from '../../../tier/operations.js';

/** Past this many, a token that another process extends counts as invalidated. */
const MAX_TOKENS = 100_000;
/** In characters. Past this, the next heartbeat drops every copy and not just the untracked ones. */
const MAX_UNTRACKED_LENGTH = 1_000_000;
/** The writer of a change that no cache on this store has made. */
const SOMEONE_ELSE = '';

export interface ReportsHost {
  /** Passes a notice to the caches. The one that is named by `writer` ignores it. */
  tell(writer: string, notice: Notice): void;
  read(key: string): Promise<ReadResult>;
}

/**
 * Turns what Redis reports of tracked keys into the notices that a bus would have carried.
 *
 * Redis reports a connection's own writes too. Its NOLOOP option would stop that, but also hides the
 * evictions that the connection's own commands cause, and those copies would then stay for good. So
 * each script says which keys it has written, and one report of each is taken for the echo of that.
 */
export class Reports {
  readonly #host: ReportsHost;
  /** By key, the caches whose writes have not been reported yet, and the heartbeat of each. */
  readonly #echoes = new Map<string, { writer: string; beat: number }[]>();
  /** The tags' tokens as they were last read. */
  readonly #tokens = new LRUCache<string, string>({
    maxSize: MAX_TOKENS,
    sizeCalculation: () => 1,
  });
  readonly #untracked = new Set<string>();
  #untrackedLength = 0;
  #inbox: { key: string; token: string | undefined }[] = [];
  #beats = 0;

  constructor(host: ReportsHost) {
    this.#host = host;
  }

  /** Redis says that `key` has changed, and tracks it no longer. */
  changed(key: string): void {
    const token = key.startsWith(TAG_PREFIX) ? this.#tokens.get(key) : undefined;
    // An echo comes right behind its script's reply, which has yet to reach `wrote`.
    if (this.#inbox.push({ key, token }) === 1) atEndOfTick(() => this.#sortInbox());
  }

  /** The same for the lease key of `key`. The entry is as it was, but a waiter's turn may have come. */
  leaseChanged(key: string): void {
    this.#host.tell(SOMEONE_ELSE, { released: [key] });
  }

  flushed(): void {
    atEndOfTick(() => this.#host.tell(SOMEONE_ELSE, { clear: true }));
  }

  /** A script of the cache `writer` has just answered that it wrote `keys`, each once per mention. */
  wrote(writer: string, keys: readonly string[]): void {
    for (const key of keys) {
      const echo = { writer, beat: this.#beats };
      if (this.#echoes.get(key)?.push(echo) === undefined) this.#echoes.set(key, [echo]);
    }
  }

  /** A cache has been given these results. */
  read(keys: readonly string[], results: readonly ReadResult[]): void {
    for (let at = 0; at < keys.length; at++) this.#noteToken(keys[at] as string, results[at]);
  }

  /**
   * The same for the outcomes of operations, which it gives back. The reports that came with them go
   * first: a lookup that finds its key expired causes one, which must not seem newer than its load.
   */
  applied(operations: readonly Operation[], outcomes: Outcome[]): Outcome[] | Promise<Outcome[]> {
    const now = Date.now();
    for (const [at, operation] of operations.entries()) {
      const { key, type } = operation;
      const outcome = outcomes[at];
      if (outcome instanceof Error) continue;
      // A lease key can outlast its entry, and an entry can expire on its way to Redis.
      const lease = type === 'acquire' ? (outcome as LeaseAnswer) : undefined;
      const entry = 'packed' in operation ? operation.packed?.entry : undefined;
      if (lease?.beside ? !lease.version : entry && keptUntil(entry) <= now) this.untracked(key);
      if (removesUnasked(operation, outcome)) this.#host.tell(SOMEONE_ELSE, { keys: [key] });
      if (type === 'inspect') this.#noteToken(key, (outcome as Snapshot).entry);
      else if (type === 'swap' && outcome === true) this.#noteToken(key, entry);
    }
    if (this.#inbox.length === 0) return outcomes;
    return new Promise((resolve) => atEndOfTick(() => resolve(outcomes)));
  }

  /**
   * A cache may hold a copy or run a load of `key` with nothing in Redis to stand for it. Deleting an
   * absent key changes nothing, so no report would come. The next heartbeat ends the copy instead.
   */
  untracked(key: string): void {
    if (this.#untrackedLength > MAX_UNTRACKED_LENGTH || this.#untracked.has(key)) return;
    this.#untracked.add(key);
    this.#untrackedLength += key.length;
  }

  /** Call it as a heartbeat is sent, and call the result once every connection has answered that. */
  beat(): () => void {
    const beat = this.#beats++;
    return () => atEndOfTick(() => this.#dropUnsure(beat));
  }

  /** For the end of a gap, at which the caches drop all that they hold. */
  reset(): void {
    this.#echoes.clear();
    this.#tokens.clear();
    this.#untracked.clear();
    this.#untrackedLength = 0;
  }

  #noteToken(key: string, result: ReadResult): void {
    const token = key.startsWith(TAG_PREFIX) ? tokenIn(result) : undefined;
    // A token that differs from the known one is for the report that is on its way to find.
    if (token !== undefined && !this.#tokens.has(key)) this.#tokens.set(key, token);
  }

  #sortInbox(): void {
    const byWriter = new Map<string, string[]>();
    for (const { key, token } of this.#inbox.splice(0)) {
      const echoes = this.#echoes.get(key);
      const writer = echoes?.shift()?.writer ?? SOMEONE_ELSE;
      if (echoes?.length === 0) this.#echoes.delete(key);
      if (token !== undefined) void this.#checkToken(key, token, writer);
      else if (byWriter.get(writer)?.push(key) === undefined) byWriter.set(writer, [key]);
    }
    for (const [writer, keys] of byWriter) this.#host.tell(writer, { keys });
  }

  /** A token is also written to make it last longer, which must not cost its entries or their loads. */
  async #checkToken(key: string, known: string, writer: string): Promise<void> {
    const current = tokenIn(await this.#host.read(key).catch(() => undefined));
    if (current === known) return;
    // Setting undefined removes the key.
    this.#tokens.set(key, current);
    this.#host.tell(writer, { keys: [key] });
  }

  #dropUnsure(beat: number): void {
    // An echo that has not come by now never will, and a real report could be taken for it.
    for (const [key, [oldest]] of this.#echoes) {
      if (oldest === undefined || oldest.beat > beat) continue;
      this.#echoes.delete(key);
      this.untracked(key);
    }
    if (this.#untracked.size === 0) return;
    const isAll = this.#untrackedLength > MAX_UNTRACKED_LENGTH;
    const keys = [...this.#untracked];
    this.#untracked.clear();
    this.#untrackedLength = 0;
    this.#host.tell(SOMEONE_ELSE, isAll ? { clear: true } : { keys });
  }
}

/** A refused load may remove the entry, though it is of a later write and that write's copy stays. */
function removesUnasked(operation: Operation, outcome: Outcome | undefined): boolean {
  if (operation.type === 'commit') return operation.forced && outcome === false;
  return operation.type === 'swap' && operation.packed === undefined && outcome === true;
}

function tokenIn(result: ReadResult): string | undefined {
  const value = result instanceof Error ? undefined : result?.value;
  return typeof value === 'string' ? value : undefined;
}
