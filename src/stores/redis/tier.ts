import type { Entry } from '../../tier/entry.js';
import { encodeMessage, messageHead, type Notice } from '../../tier/message.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { KeyPattern } from '../../tier/pattern.js';
import type { AsyncTier, TierContext } from '../../tier/tier.js';
import type { Codec } from '../codec/index.js';
import { decodeOutcome, decodeStored, encodeOperation } from './batch.js';
import type { Connection } from './connection/connection.js';
import { AS_BYTES } from './connection/route.js';
import type { Session } from './connection/session.js';
import { closedError, hasReplyCode, isForbidden, publishError } from './errors.js';
import { Patience, sendFenced } from './fence.js';
import type { Keyspace } from './keyspace.js';
import { APPLY } from './lua.js';
import { publish } from './publish.js';
import { peekKeys, perSlot, readKeys } from './reads.js';
import { checkRights } from './rights.js';
import { SubscribeBarrier } from './subscribe-barrier.js';
import type { Subscription } from './subscription.js';
import { clear, deleteMatching, listKeys } from './sweep.js';

/** What the tiers of one store share. */
export interface StoreParts {
  readonly keyspace: Keyspace;
  readonly codec: Codec;
  readonly connection: Connection;
  readonly subscription: Subscription;
  readonly ownsData: boolean;
  readonly defaultTtl: number | undefined;
}

/** One cache's use of a `redisStore`. */
export class RedisTier implements AsyncTier {
  readonly kind = 'redis';
  readonly sync = false;
  readonly inProcess = false;
  readonly atomic = true;
  readonly leases = true;
  readonly fenced = true;
  /** Redis serves nobody else while a script runs, so a batch must stay short. */
  readonly maxBatch = 500;
  readonly keyspace: Keyspace;
  readonly ownsData: boolean;
  readonly defaultTtl: number | undefined;
  readonly bus: SubscribeBarrier;
  readonly #parts: StoreParts;
  readonly #context: TierContext;
  readonly #onClose: () => void;
  /** The script's arguments that never change. */
  readonly #head: readonly string[];
  /** Whether the last batch of lookups found every key. */
  #expectsHits = false;
  #closed = false;

  constructor(parts: StoreParts, context: TierContext, onClose: () => void) {
    this.keyspace = parts.keyspace;
    this.ownsData = parts.ownsData;
    this.defaultTtl = parts.defaultTtl;
    this.bus = new SubscribeBarrier(parts.subscription, context.timeout);
    this.#parts = parts;
    this.#context = context;
    this.#onClose = onClose;
    this.#head = [messageHead(context.processId), `${Buffer.byteLength(parts.keyspace.prefix)}`];
    parts.connection.tolerate(context.timeout);
  }

  pack(_key: string, entry: Entry): Packed {
    const text = this.#parts.codec.encode(entry);
    return { entry, text, bytes: Buffer.byteLength(text) };
  }

  async read(keys: readonly string[]): Promise<ReadResult[]> {
    const session = this.#readySession() ?? (await this.session());
    const fullKeys = keys.map((key) => this.keyspace.fullKey(key));
    const stored = await readKeys(session, fullKeys);
    const now = Date.now();
    return stored.map((each) => decodeStored(each, this.#parts.codec, now));
  }

  async apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const patience = new Patience(this.#context.timeout);
    try {
      const session = this.#readySession() ?? (await this.session());
      const answers = operations.every(isLookup)
        ? await this.#lookUp(session, operations, patience)
        : await this.#run(session, operations, patience);
      if (answers.some(isReadOnly)) session.leaveReplica();
      const now = Date.now();
      return operations.map((each, at) => decodeOutcome(each, answers[at], this.#parts.codec, now));
    } finally {
      patience.stop();
    }
  }

  keys(pattern: KeyPattern): AsyncIterable<string[]> {
    return listKeys(this, pattern);
  }

  clear(): AsyncIterable<unknown> {
    return clear(this);
  }

  deleteMatching(pattern: KeyPattern): AsyncIterable<string[]> {
    return deleteMatching(this, pattern);
  }

  nodeOf(key: string): string {
    return this.#parts.connection.nodeOf(this.keyspace.fullKey(key));
  }

  nodes(): readonly string[] {
    return this.#parts.connection.nodes();
  }

  progress(node: string): number {
    return this.#parts.connection.progress(node);
  }

  warnings(): readonly string[] {
    return this.#parts.connection.warnings();
  }

  async ping(node?: string): Promise<void> {
    if (this.#closed) throw closedError();
    const { connection, subscription } = this.#parts;
    const session = await connection.open();
    await checkRights(session, this.keyspace, this.#channel(session), node);
    if (!this.bus.isSubscribed) return;
    await this.bus.enter();
    if (isForbidden(subscription.failure)) throw subscription.failure;
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.bus.close();
    this.#onClose();
  }

  async session(): Promise<Session> {
    await this.bus.enter();
    if (this.#closed) throw closedError();
    return this.#parts.connection.use();
  }

  async announce(session: Session, notice: Notice): Promise<void> {
    const channel = this.#channel(session);
    if (channel !== '')
      await publish(session, channel, encodeMessage(this.#context.processId, notice));
  }

  /** The session, if a call can have it without waiting. */
  #readySession(): Session | undefined {
    return this.#closed || this.bus.enter() ? undefined : this.#parts.connection.session;
  }

  #channel(session: Session): string {
    return this.#context.broadcast ? this.keyspace.channel(session.route.database) : '';
  }

  /**
   * A lookup that finds its entry is only a read. While they all do, they go as one MGET, and only
   * a miss costs a second trip. After a miss they go straight to the script, until all hit again.
   */
  async #lookUp(
    session: Session,
    lookups: readonly Operation[],
    patience: Patience,
  ): Promise<unknown[]> {
    if (!this.#expectsHits) {
      const answers = await this.#run(session, lookups, patience);
      this.#expectsHits = answers.every(Buffer.isBuffer);
      return answers;
    }
    const fullKeys = lookups.map(({ key }) => this.keyspace.fullKey(key));
    const found = await peekKeys(session, fullKeys);
    if (!found.includes(null)) return found;
    this.#expectsHits = false;
    const missed = lookups.filter((_, at) => found[at] === null);
    const answers = (await this.#run(session, missed, patience)).values();
    return found.map((stored) => stored ?? answers.next().value);
  }

  #run(session: Session, operations: readonly Operation[], patience: Patience): Promise<unknown[]> {
    const { keyspace } = this;
    const channel = this.#channel(session);
    const runInSlot = async (slot: number, batch: readonly Operation[]): Promise<unknown[]> => {
      const keys: string[] = [];
      for (const { key } of batch) keys.push(keyspace.fullKey(key), keyspace.leaseKey(key));
      const [, published, ...answers] = await sendFenced(session, slot, patience, (notAfter) => {
        const now = Date.now();
        const args: (string | Buffer)[] = [];
        let letters = '';
        for (const operation of batch) letters += encodeOperation(operation, args, now);
        const header = [notAfter, channel, ...this.#head, letters];
        return APPLY.run(session, slot, keys, [...header, ...args], AS_BYTES);
      });
      if (published instanceof Error) throw publishError(published, channel);
      return answers;
    };
    return perSlot(session, operations, ({ key }) => keyspace.fullKey(key), runInSlot);
  }
}

function isReadOnly(answer: unknown): boolean {
  return answer instanceof Error && hasReplyCode(answer, 'READONLY');
}

function isLookup(operation: Operation): boolean {
  return operation.type === 'acquire' && operation.mode === 'if-absent';
}
