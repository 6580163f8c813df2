import { randomInt } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { CacheView } from '../../cache/view.js';
import { ignore } from '../../support/errors.js';
import { startTimer } from '../../support/timers.js';
import { now } from './contracts.js';

/** How many revalidations the log holds. An entry that is older than all of them is a miss. */
const LOG_LENGTH = 10_000;
const MAX_TAGS = 100_000;
/** How many of the positions that it has seen a process remembers, for renders under way. */
const MAX_SIGHTINGS = 1000;
const READ_AT_ONCE = 250;
/** A record is written just after the head has moved. These are the waits for it, in ms. */
const WAITS = [5, 20, 75, 200];
/** A log starts at a random position from here up, so a lost one is never taken for its successor. */
const FIRST_POSITION = 2 ** 32;
/** How much longer than an entry the head is kept, so that few writes have to extend it. */
const LIFE_TO_SPARE = 60_000;
const HEAD = 'head';

export type Verdict = 'fresh' | 'stale' | 'expired';

/** A tag, and the time until which its entries may be served stale: 0 for not at all, null for ever. */
type Change = [tag: string, staleUntil: number | null];

interface LogRecord {
  format: 1;
  position: number;
  changes: Change[];
}

/** The positions at which a tag last expired and last turned stale. */
interface Mark {
  expired: number;
  stale: number;
  staleUntil: number;
}

/**
 * The revalidations of all instances, as a numbered log in the cache.
 *
 * Next names an entry's tags after the render, and each reader adds the tags of its own path, so the
 * cache's tokens cannot be taken beforehand. An entry records the log's position before its render
 * instead, and is good if no later record names one of its tags. No clocks are compared, and a lost
 * record shows as a gap, which expires everything before it.
 */
export class Revalidations {
  readonly #cache: CacheView;
  readonly #ttl: number;
  #known = new Known(0);
  readonly #sightings: { time: number; position: number }[] = [];
  /** Stands in for the head while that cannot be reached, so that memory goes on caching. */
  #ownHead: number | undefined;
  #extendAt = 0;
  #reading: Promise<unknown> = Promise.resolve();
  #nextRead: { wanted: Set<number>; done: Promise<Known> } | undefined;
  #nextWrite: { changes: Change[]; done: Promise<void> } | undefined;

  constructor(cache: CacheView, ttl: number) {
    this.#cache = cache;
    this.#ttl = ttl;
  }

  /** What has become of these tags after the position `since`. */
  async judge(since: number, tags: readonly string[]): Promise<Verdict> {
    return (await this.refresh(since)).judge(since, tags);
  }

  /** Reads the log up to its head, and back to `since`. Callers who wait together share one read. */
  refresh(since?: number): Promise<Known> {
    if (this.#nextRead === undefined) {
      const wanted = new Set<number>();
      const done = this.#reading.then(() => {
        this.#nextRead = undefined;
        return this.#read(wanted);
      });
      this.#reading = done.catch(ignore);
      this.#nextRead = { wanted, done };
    }
    if (since !== undefined) this.#nextRead.wanted.add(since);
    return this.#nextRead.done;
  }

  /** The last position that this process had seen by `time`, on its own clock. */
  positionAt(time: number): number | undefined {
    return this.#sightings.findLast((sighting) => sighting.time <= time)?.position;
  }

  /** Next tells each of its handlers in one tick, and those calls become one record. */
  add(tags: readonly string[], staleFor: number): Promise<void> {
    if (this.#nextWrite === undefined) {
      const changes: Change[] = [];
      const done = Promise.resolve().then(() => {
        this.#nextWrite = undefined;
        return this.#write(changes);
      });
      this.#nextWrite = { changes, done };
    }
    const until = staleFor === Infinity ? null : staleFor > 0 ? Math.ceil(now() + staleFor) : 0;
    for (const tag of tags) this.#nextWrite.changes.push([tag, until]);
    return this.#nextWrite.done;
  }

  /** Makes the head outlast an entry that is stored now. */
  async extend(): Promise<void> {
    if (now() < this.#extendAt) return;
    this.#extendAt = now() + LIFE_TO_SPARE;
    await this.#cache.touch(HEAD, this.#ttl + LIFE_TO_SPARE);
  }

  async #write(given: Change[]): Promise<void> {
    const changes = [...new Map(given.map((change) => [String(change), change])).values()];
    try {
      const position = await this.#cache.increment(HEAD, 1, LIFE_TO_SPARE);
      if (isPosition(position)) {
        const record: LogRecord = { format: 1, position, changes };
        await this.#cache.set(keyOf(position), record, this.#ttl + LIFE_TO_SPARE);
        return;
      }
    } catch {
      // The cache has reported it.
    }
    // With no record, all must go. The cache repeats this delete when a failed tier is back.
    this.#ownHead = undefined;
    await this.#cache.del(HEAD);
  }

  async #read(wanted: Set<number>): Promise<Known> {
    const head = await this.#head();
    if (head < this.#known.head || head > this.#known.head + LOG_LENGTH) {
      this.#known = new Known(head);
    }
    const known = this.#known;
    let reached = await this.#readBack(known, head, known.head);
    for (const wait of WAITS) {
      if (reached === known.head) break;
      await new Promise<void>((resolve) => startTimer(resolve, wait));
      reached = await this.#readBack(known, reached, known.head);
    }
    if (reached > known.head) known.from = reached;
    known.head = head;

    // This also tries a gap again, whose record may only have been late.
    let oldest = known.from;
    for (const since of wanted) if (known.canCover(since)) oldest = Math.min(oldest, since);
    known.from = await this.#readBack(known, known.from, oldest);

    if (this.#sightings.at(-1)?.position !== head) {
      if (this.#sightings.push({ time: now(), position: head }) > MAX_SIGHTINGS) {
        this.#sightings.shift();
      }
    }
    return known;
  }

  async #head(): Promise<number> {
    let head = await this.#cache.get(HEAD);
    if (!isPosition(head)) head = await this.#startLog(head).catch(ignore);
    if (!isPosition(head)) {
      this.#ownHead ??= randomPosition();
      return this.#ownHead;
    }
    this.#ownHead = undefined;
    return head;
  }

  async #startLog(found: unknown): Promise<unknown> {
    if (found !== undefined) await this.#cache.del(HEAD);
    await this.#cache.add(HEAD, randomPosition(), this.#ttl + LIFE_TO_SPARE);
    return this.#cache.get(HEAD);
  }

  /** Notes the records from `newest` down to just after `since`. Gives `since`, or the first gap. */
  async #readBack(known: Known, newest: number, since: number): Promise<number> {
    let position = newest;
    while (position > since) {
      const length = Math.min(READ_AT_ONCE, position - since);
      const keys = Array.from({ length }, (_, back) => keyOf(position - back));
      for (const record of await this.#cache.mget<LogRecord>(keys)) {
        if (record?.format !== 1 || record.position !== position) return position;
        known.note(record);
        position--;
      }
    }
    return position;
  }
}

/** What the records after `from` and up to `head` say of each tag. */
class Known {
  from: number;
  head: number;
  /** The latest position of a mark that had to make room. */
  #forgotten = 0;
  // Bounded by size rather than by `max`, which would allocate all its room up front.
  readonly #marks = new LRUCache<string, Mark>({
    maxSize: MAX_TAGS,
    sizeCalculation: () => 1,
    dispose: ({ expired, stale }, _tag, reason) => {
      if (reason === 'evict') this.#forgotten = Math.max(this.#forgotten, expired, stale);
    },
  });

  constructor(head: number) {
    this.from = head;
    this.head = head;
  }

  canCover(since: number): boolean {
    return since <= this.head && since >= Math.max(this.head - LOG_LENGTH, this.#forgotten);
  }

  /** Records may come in any order, and more than once. */
  note({ position, changes }: LogRecord): void {
    for (const [tag, until] of changes) {
      const mark = this.#marks.get(tag) ?? { expired: 0, stale: 0, staleUntil: 0 };
      if (until === 0) mark.expired = Math.max(mark.expired, position);
      else if (position >= mark.stale) {
        mark.stale = position;
        mark.staleUntil = until ?? Infinity;
      }
      this.#marks.set(tag, mark);
    }
  }

  judge(since: number, tags: readonly string[]): Verdict {
    if (since < this.from || !this.canCover(since)) return 'expired';
    let verdict: Verdict = 'fresh';
    for (const tag of tags) {
      const mark = this.#marks.peek(tag);
      if (mark === undefined) continue;
      if (mark.expired > since || (mark.stale > since && mark.staleUntil <= now()))
        return 'expired';
      if (mark.stale > since) verdict = 'stale';
    }
    return verdict;
  }
}

/** The keys form a ring, so that the log never has more of them than its length. */
function keyOf(position: number): string {
  return String(position % LOG_LENGTH);
}

/** An increment of a head that was lost gives a small number. */
function isPosition(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= FIRST_POSITION;
}

function randomPosition(): number {
  return randomInt(FIRST_POSITION, 2 ** 48);
}
