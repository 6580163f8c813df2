import type { Entry } from '../../tier/entry.js';
import { encodeMessage, type Notice } from '../../tier/message.js';
import type { Operation, Outcome, Packed, ReadResult } from '../../tier/operations.js';
import type { KeyPattern } from '../../tier/pattern.js';
import type { AsyncTier, Deadline, Spared, TierContext } from '../../tier/tier.js';
import type { Codec } from '../codec/index.js';
import { applyAll } from './apply.js';
import { decodeOutcome, decodeStored } from './commands.js';
import type { Connection } from './connection/connection.js';
import type { Session } from './connection/session.js';
import { closedError, hasReplyCode, isConnectionLost, isForbidden } from './errors.js';
import type { Keyspace } from './keyspace.js';
import { publish } from './publish.js';
import { peekKeys, readKeys } from './reads.js';
import { repeatAfter } from './repeat.js';
import { checkRights } from './rights.js';
import { SubscribeBarrier } from './subscribe-barrier.js';
import type { Feed } from './subscription.js';
import { checkOwnership, clear, deleteMatching, listKeys } from './sweep.js';
import type { Tracking } from './tracking/tracking.js';

const TRACKING_UNUSED =
  "The store's tracking has no effect on a cache with a bus option. Leave out one of the two.";

/** What the tiers of one store share. */
export interface StoreParts {
  readonly keyspace: Keyspace;
  readonly codec: Codec;
  readonly connection: Connection;
  readonly subscription: Feed;
  readonly tracking: Tracking | undefined;
  readonly ownsData: boolean;
  readonly defaultTtl: number | undefined;
}

/** One cache's use of a `redisStore`. */
export class RedisTier implements AsyncTier {
  readonly kind = 'redis';
  readonly sync = false;
  readonly inProcess = false;
  readonly atomic = true;
  readonly updates = true;
  readonly leases = true;
  readonly fenced = true;
  readonly showsBytes = true;
  /** Redis serves nobody else while a script runs, so a batch must stay short. */
  readonly maxBatch = 500;
  readonly keyspace: Keyspace;
  readonly ownsData: boolean;
  readonly defaultTtl: number | undefined;
  readonly bus: SubscribeBarrier;
  readonly #parts: StoreParts;
  readonly #context: TierContext;
  readonly #onClose: () => void;
  #closed = false;

  constructor(parts: StoreParts, context: TierContext, onClose: () => void) {
    this.keyspace = parts.keyspace;
    this.ownsData = parts.ownsData;
    this.defaultTtl = parts.defaultTtl;
    this.bus = new SubscribeBarrier(parts.subscription, context.timeout);
    this.#parts = parts;
    this.#context = context;
    this.#onClose = onClose;
    parts.connection.tolerate(context.timeout);
  }

  pack(_key: string, entry: Entry): Packed {
    const text = this.#parts.codec.encode(entry);
    return { entry, text, bytes: Buffer.byteLength(text) };
  }

  async read(
    keys: readonly string[],
    _isBatchCall?: boolean,
    isLookup?: boolean,
  ): Promise<ReadResult[]> {
    const session = this.#readySession() ?? (await this.session());
    const fullKeys = keys.map((key) => this.keyspace.fullKey(key));
    const read = isLookup ? peekKeys : readKeys;
    let stored: unknown[];
    try {
      stored = await read(session, fullKeys);
    } catch (error) {
      if (!isConnectionLost(error)) throw error;
      stored = await read(await this.#sessionAfter(error), fullKeys);
    }
    const now = Date.now();
    const results = stored.map((each) => decodeStored(each, this.#parts.codec, now));
    this.#parts.tracking?.reports?.read(keys, results);
    return results;
  }

  async apply(operations: readonly Operation[], deadline?: Deadline): Promise<Outcome[]> {
    let session = this.#readySession() ?? (await this.session());
    let answers: unknown[];
    try {
      answers = await this.#run(session, operations, deadline);
    } catch (error) {
      answers = await repeatAfter(error, operations, deadline, async (again) => {
        session = await this.#sessionAfter(error);
        return this.#run(session, again, deadline);
      });
    }
    if (answers.some(isReadOnly)) session.leaveReplica();
    const now = Date.now();
    const { codec, tracking } = this.#parts;
    const outcomes = operations.map((each, at) => decodeOutcome(each, answers[at], codec, now));
    return tracking?.reports?.applied(operations, outcomes) ?? outcomes;
  }

  missed(key: string): void {
    this.#parts.tracking?.reports?.untracked(key);
  }

  keys(pattern: KeyPattern): AsyncIterable<string[]> {
    return listKeys(this, pattern);
  }

  checkClear(): void {
    checkOwnership(this);
  }

  clear(spared?: Spared): AsyncIterable<unknown> {
    return clear(this, spared);
  }

  deleteMatching(pattern: KeyPattern, spared?: Spared): AsyncIterable<string[]> {
    return deleteMatching(this, pattern, spared);
  }

  shardOf(key: string): number {
    return this.keyspace.slotOf(key);
  }

  nodeOf(key: string): string {
    const route = this.#parts.connection.session?.route;
    return route?.clustered ? route.addressOf(this.keyspace.slotOf(key)) : '';
  }

  nodes(): readonly string[] {
    return this.#parts.connection.nodes();
  }

  progress(node: string): number {
    return this.#parts.connection.progress(node);
  }

  evictsByTtl(): boolean {
    return this.#parts.connection.session?.features.evictsByTtl === true;
  }

  async announceKeys(keys: readonly string[], node: string): Promise<void> {
    await this.announce(await this.session(), { keys }, node);
  }

  warnings(): readonly string[] {
    const { connection, tracking } = this.#parts;
    const own = tracking && (this.#context.broadcast ? tracking.warning : TRACKING_UNUSED);
    return own ? [...connection.warnings(), own] : connection.warnings();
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

  closeWithStore(): Promise<void> {
    this.#context.onClose?.();
    return this.close();
  }

  async session(): Promise<Session> {
    await this.bus.enter();
    if (this.#closed) throw closedError();
    return this.#parts.connection.use();
  }

  async announce(session: Session, notice: Notice, node?: string): Promise<void> {
    const channel = this.#channel(session);
    if (channel !== '')
      await publish(session, channel, encodeMessage(this.#context.processId, notice), node);
  }

  /** The session, if a call can have it without waiting. */
  #readySession(): Session | undefined {
    return this.#closed || this.bus.enter() ? undefined : this.#parts.connection.session;
  }

  #channel(session: Session): string {
    return this.#context.broadcast ? this.keyspace.channel(session.route.database) : '';
  }

  /** The session for a command that is sent once more, because its connection was lost. */
  #sessionAfter(lost: unknown): Promise<Session> {
    return this.#closed ? Promise.reject(lost) : this.session();
  }

  #run(
    session: Session,
    operations: readonly Operation[],
    deadline?: Deadline,
  ): Promise<unknown[]> {
    const { keyspace } = this;
    const { processId, timeout } = this.#context;
    const channel = this.#channel(session);
    const limit = timeout === Infinity ? undefined : deadline;
    const reports = this.#parts.tracking?.reports;
    return applyAll(
      { session, keyspace, channel, processId, deadline: limit, reports },
      operations,
    );
  }
}

function isReadOnly(answer: unknown): boolean {
  return answer instanceof Error && hasReplyCode(answer, 'READONLY');
}
