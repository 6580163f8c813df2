// How a batch of operations gets to Redis. The APPLY script can carry out any of them, and the two
// most common, a first lookup and a plain set, have a cheaper way that falls back on it.
import { setTimeout as pause } from 'node:timers/promises';
import { ignore } from '../../support/errors.js';
import { keptUntil } from '../../tier/entry.js';
import { encodeMessage, messageHead } from '../../tier/message.js';
import type { Operation, Packed } from '../../tier/operations.js';
import type { Deadline } from '../../tier/tier.js';
import {
  type Args,
  encodeOperation,
  endsLeaseKey,
  letterOf,
  milliseconds,
  pushEntry,
} from './commands.js';
import { probeKeyIn } from './connection/probe.js';
import { AS_BYTES, type ReplyFormat } from './connection/route.js';
import type { Session } from './connection/session.js';
import { hasReplyCode, isErrorReply, isSlotMoving, publishError } from './errors.js';
import { type FencedReply, fenceOf, NEVER } from './fence.js';
import type { Keyspace } from './keyspace.js';
import { isLease, leaseEnd, newLease } from './lease-text.js';
import { AWAITED, FILLED } from './lua/leases.js';
import { APPLY, APPLY_WITH_UPDATES, WRITE } from './lua.js';
import { publish } from './publish.js';
import type { Script } from './script.js';
import type { Reports } from './tracking/reports.js';
import { trackedForm } from './tracking/script.js';

/** The share of a turn by which our idea of the server's clock may be wrong. */
const CLOCK_TOLERANCE = 0.1;
/** How long, in ms, lookups take two commands after a server has refused to do both in one. */
const PAUSE_AFTER_REFUSAL = 60_000;
/** How long into a move, in ms, an operation that needs both keys waits for it. Most are over by then. */
const MOVE_PATIENCE = 400;
const MOVE_RETRY_PAUSE = 10;
/** A slot that was last seen moving this long ago is in another move now. */
const MOVE_REMEMBERED = 10_000;

/** Before Redis 7.2 each read in a script has all its keys tracked, so its cost grows with their square. */
const MAX_TRACKED_OPERATIONS = 32;

const pausedUntil = new WeakMap<Session, number>();
/** When each slot was first and last seen moving. */
const moves = new WeakMap<Session, Map<number, { first: number; last: number }>>();

type Take = Extract<Operation, { type: 'acquire' }>;

/** What one batch of one tier is sent with. */
export interface Call {
  readonly session: Session;
  readonly keyspace: Keyspace;
  /** '' if nothing is to be published. */
  readonly channel: string;
  readonly processId: string;
  /** Undefined if the cache waits for ever, so that nothing can be late. */
  readonly deadline: Deadline | undefined;
  /** Set if Redis tracks keys. Everything then goes by a script, which says what it has written. */
  readonly reports: Reports | undefined;
}

/** Sends each operation the cheapest way, and resolves to the answers in the APPLY script's form. */
export function applyAll(call: Call, operations: readonly Operation[]): Promise<unknown[]> {
  return new Promise((resolve, reject) => new Batch(call, operations, resolve, reject).send());
}

/** Splits a batch into commands, and gathers their answers. Numbers are positions in the batch. */
class Batch {
  readonly #call: Call;
  readonly #operations: readonly Operation[];
  readonly #answers: unknown[];
  readonly #resolve: (answers: unknown[] | Promise<unknown[]>) => void;
  readonly #reject: (error: unknown) => void;
  /** How many commands have not ended. A batch that fails must not leave parts of itself on their way. */
  #left = 0;
  #failure: { error: unknown } | undefined;
  /** The plain takes that have left their decision to the script. */
  #undecided: number[] = [];
  /** By server, how the text of a plain take ends, which has its deadline. '' if the clock is unknown. */
  readonly #leaseEnds = new Map<string, string>();

  constructor(
    call: Call,
    operations: readonly Operation[],
    resolve: (answers: unknown[] | Promise<unknown[]>) => void,
    reject: (error: unknown) => void,
  ) {
    this.#call = call;
    this.#operations = operations;
    this.#answers = new Array(operations.length);
    this.#resolve = resolve;
    this.#reject = reject;
  }

  send(): void {
    const operations = this.#operations;
    const pause = pausedUntil.get(this.#call.session);
    const inTwo = pause !== undefined && performance.now() < pause;
    const scripted: number[] = [];
    this.#left++;
    for (let at = 0; at < operations.length; at++) {
      const operation = operations[at] as Operation;
      const { key } = operation;
      const isFirst =
        operation.type === 'acquire' && operation.mode === 'first' && !operation.isRepeat;
      // Operations on one key stand together, and only a script keeps them in order.
      const isAlone = isFirst && operations[at - 1]?.key !== key && operations[at + 1]?.key !== key;
      if (!(isAlone && this.#takePlainly(operation, at, inTwo))) scripted.push(at);
    }
    this.#byScripts(scripted);
    this.#ended();
  }

  /**
   * A first lookup as one plain command, which costs Redis far less than Lua does. It reads the key,
   * and leases it if it is absent. Returns false if it cannot go this way.
   */
  #takePlainly(take: Take, at: number, inTwo: boolean): boolean {
    const { session, keyspace, reports } = this.#call;
    if (reports) return false;
    const slot = session.route.sharded ? keyspace.slotOf(take.key) : 0;
    const address = session.route.addressOf(slot);
    let end = this.#leaseEnds.get(address);
    if (end === undefined) {
      const time = fenceOf(session, slot).serverTimeAt(
        performance.now(),
        take.ttl * CLOCK_TOLERANCE,
      );
      end = time === undefined ? '' : leaseEnd(Math.floor(time + take.ttl));
      this.#leaseEnds.set(address, end);
    }
    if (end === '') return false;

    const key = keyspace.fullKey(take.key);
    const set = ['SET', key, newLease(take.token, end), 'NX', 'PX', milliseconds(take.life), 'GET'];
    const taking = inTwo ? takeInTwo(session, slot, set) : session.send(slot, set, AS_BYTES);
    this.#left++;
    taking.then(
      (found) => {
        if (found === undefined || (found !== null && isLease(found as Buffer)))
          this.#undecided.push(at);
        else this.#answers[at] = found ?? 1;
        this.#ended();
      },
      (error) => {
        if (!isErrorReply(error)) return this.#failed(error);
        // Redis 6 lacks this form, and a server that is full or read-only refuses it even for a hit.
        if (!inTwo) pausedUntil.set(session, performance.now() + PAUSE_AFTER_REFUSAL);
        this.#undecided.push(at);
        this.#ended();
      },
    );
    return true;
  }

  #byScripts(positions: number[]): void {
    const { session, keyspace, channel, processId, reports } = this.#call;
    if (positions.length === 0) return;
    if (!session.route.sharded) {
      this.#inSlot(0, positions, undefined);
      return;
    }
    const bySlot = new Map<number, number[]>();
    for (const at of positions) {
      const slot = keyspace.slotOf((this.#operations[at] as Operation).key);
      if (bySlot.get(slot)?.push(at) === undefined) bySlot.set(slot, [at]);
    }
    // A cluster passes each message to every node, so the writes of a batch share one for each node.
    const shares = positions.length > 1 && session.route.clustered && channel !== '' && !reports;
    const written = shares && isUnrestricted(session) ? new Map<string, string[]>() : undefined;
    for (const [slot, own] of bySlot) this.#inSlot(slot, own, written);
    // A node runs the commands of one connection in order, so nobody hears of a write before it is done.
    for (const [address, keys] of written ?? []) {
      this.#left++;
      session.sendTo(address, ['PUBLISH', channel, encodeMessage(processId, { keys })]).then(
        () => this.#ended(),
        (error) => this.#failed(publishError(error, channel)),
      );
    }
  }

  #inSlot(slot: number, positions: number[], written: Map<string, string[]> | undefined): void {
    const call = this.#call;
    const batch = positions.map((at) => this.#operations[at] as Operation);
    const half = call.reports ? middleOf(batch) : undefined;
    if (half !== undefined) {
      for (const part of [positions.slice(0, half), positions.slice(half)])
        this.#inSlot(slot, part, written);
      return;
    }
    const cheaply = written
      ? writeUnannounced(call, slot, batch, written)
      : writePlainly(call, slot, batch);
    const answered = (answers: unknown[]): void => {
      for (let at = 0; at < positions.length; at++)
        this.#answers[positions[at] as number] = answers[at];
      this.#ended();
    };
    const failed = (error: unknown): void => {
      if (!isSlotMoving(error)) this.#failed(error);
      else applyOneByOne(call, slot, batch).then(answered, (again) => this.#failed(again));
    };
    const byScript = () => void runScript(call, slot, batch).then(answered, failed);
    this.#left++;
    if (cheaply === undefined) byScript();
    else {
      cheaply.then(
        (isDone) => (isDone ? answered(batch.map(() => 1)) : byScript()),
        (error) => (isErrorReply(error) ? byScript() : this.#failed(error)),
      );
    }
  }

  #failed(error: unknown): void {
    this.#failure ??= { error };
    this.#ended();
  }

  #ended(): void {
    if (--this.#left > 0) return;
    const answers = this.#answers;
    if (this.#failure !== undefined) this.#reject(this.#failure.error);
    else if (this.#undecided.length > 0) this.#byScripts(this.#undecided.splice(0));
    else if (this.#call.channel === '' || !answers.includes(AWAITED)) this.#resolve(answers);
    else this.#resolve(this.#tellWaiters().then(() => answers));
  }

  /** This outdates nothing, so a message that is lost costs the waiters one poll at most. */
  async #tellWaiters(): Promise<void> {
    const { session, keyspace, channel, processId } = this.#call;
    const awaited = this.#operations.filter((_, at) => this.#answers[at] === AWAITED);
    const keysOf = (type: string) =>
      awaited.flatMap((each) => (each.type === type ? each.key : []));
    const message = encodeMessage(processId, {
      keys: keysOf('commit'),
      released: keysOf('release'),
    });
    const node = session.route.addressOf(keyspace.slotOf(awaited[0]?.key ?? ''));
    await publish(session, channel, message, node).catch(ignore);
  }
}

/** Where to cut a batch that is too long for one tracked script. The operations on a key stay together. */
function middleOf(batch: readonly Operation[]): number | undefined {
  if (batch.length <= MAX_TRACKED_OPERATIONS || batch.every(({ type }) => type === 'set'))
    return undefined;
  const half = batch.findIndex(
    ({ key }, at) => 2 * at >= batch.length && key !== batch[at - 1]?.key,
  );
  return half < 0 ? undefined : half;
}

/** Runs one of the tier's scripts, and passes on which keys it has written if Redis will report them. */
function run(
  { session, keyspace, processId, reports }: Call,
  script: Script,
  slot: number,
  keys: readonly string[],
  args: Args,
  format?: ReplyFormat,
): Promise<unknown> {
  if (reports === undefined) return script.run(session, slot, keys, args, format);
  const running = trackedForm(script).run(
    session,
    slot,
    keys,
    [...args, keyspace.leaseHead],
    format,
  );
  return running.then((answer) => {
    const [reply, ...places] = answer as [unknown, ...number[]];
    reports.wrote(
      processId,
      places.map((place) => keyspace.keyOf(keys[place - 1] as string)),
    );
    return reply;
  });
}

/** `set` less its GET, and a GET behind it. Answers as `set` would, or undefined if that is not known. */
async function takeInTwo(session: Session, slot: number, set: string[]): Promise<unknown> {
  const taking = session.send(slot, set.slice(0, -1)).catch(ignore);
  const found = await session.send(slot, ['GET', set[1] as string], AS_BYTES);
  return (await taking) === 'OK' ? null : (found ?? undefined);
}

/** A service that restricts scripts may be a proxy, which need not keep commands in order either. */
function isUnrestricted({ features }: Session): boolean {
  return features.publishInScripts && features.timeInScripts;
}

/** Sends a batch of nothing but sets by the WRITE script. Undefined if it cannot go this way. */
function writePlainly(call: Call, slot: number, batch: Operation[]): Promise<unknown> | undefined {
  const { session, keyspace, channel, deadline, processId } = call;
  if (batch.length < 2 || batch[0]?.type !== 'set' || !isUnrestricted(session)) return undefined;
  const fence = fenceOf(session, slot);
  const now = Date.now();
  if ((deadline && !fence.isSet) || !batch.every((each) => liveSet(each, now))) return undefined;
  const written = batch.map(({ key }) => key);
  const keys = written.map((key) => keyspace.fullKey(key));
  for (const key of written) keys.push(keyspace.leaseKey(key));
  const send = async (notAfter: string): Promise<FencedReply> => {
    const args: Args = [notAfter];
    const sentAt = Date.now();
    for (const each of batch) pushEntry(args, liveSet(each, now), sentAt);
    if (channel !== '') args.push(channel, encodeMessage(processId, { keys: written }));
    const time = (await run(call, WRITE, slot, keys, args)) as number;
    return [Math.abs(time), Math.max(0, time)];
  };
  return deadline ? fence.send(deadline, send) : send(NEVER);
}

/**
 * Sends a set or a delete once, straight to its node, and lists its key in `written` for the message
 * that is to follow it there. Resolves to whether it was done. If it has to be sent again, that message
 * has gone ahead of it, so it then goes by the script that announces its own writes.
 */
function writeUnannounced(
  { session, keyspace, deadline }: Call,
  slot: number,
  batch: Operation[],
  written: Map<string, string[]>,
): Promise<boolean> | undefined {
  const write = batch[0] as Operation;
  if (batch.length > 1 || letterOf(write) !== 'W') return undefined;
  const now = Date.now();
  const packed = liveSet(write, now);
  const keys = [keyspace.fullKey(write.key), keyspace.leaseIn(slot, write.key)];
  const notAfter = packed && deadline ? fenceOf(session, slot).limitFor(deadline) : NEVER;
  if (notAfter === undefined) return undefined;
  const command = packed
    ? WRITE.command(session, keys, pushEntry([notAfter], packed, now))
    : ['UNLINK', ...keys];

  const address = session.route.addressOf(slot);
  if (written.get(address)?.push(write.key) === undefined) written.set(address, [write.key]);
  return session.sendTo(address, command).then(
    (reply) => (reply as number) >= 0,
    (error) => {
      // A run that comes too late does nothing, but leaves the script with the node.
      if (hasReplyCode(error, 'NOSCRIPT'))
        WRITE.run(session, slot, keys.slice(0, 1), ['0']).catch(ignore);
      throw error;
    },
  );
}

/** What an announced set stores, unless the operation is any other or the entry has expired. */
function liveSet(operation: Operation, now: number): Packed | undefined {
  if (operation.type !== 'set' || operation.skipPublish) return undefined;
  return now < keptUntil(operation.packed.entry) ? operation.packed : undefined;
}

/** Runs operations whose keys share a slot. Without `hasLeaseKeys`, lease keys are left out. */
async function runScript(
  call: Call,
  slot: number,
  batch: readonly Operation[],
  hasLeaseKeys = true,
): Promise<unknown[]> {
  const { session, keyspace, channel, deadline } = call;
  const script = batch.some(isUpdate) ? APPLY_WITH_UPDATES : APPLY;
  const send = (notAfter: string, operations = batch): Promise<unknown> => {
    const now = Date.now();
    const keys: string[] = [];
    const args: Args = [notAfter, ''];
    let letters = '';
    for (const operation of operations) {
      const letter = hasLeaseKeys ? letterOf(operation) : letterOf(operation).toLowerCase();
      letters += letter;
      encodeOperation(operation, letter, keyspace, keys, args, now);
    }
    args[1] = letters;
    if (notAfter !== '' && !session.features.timeInScripts) keys.push(probeKeyIn(keyspace, slot));
    if (channel !== '' && operations.some(mayAnnounce)) {
      args.push(channel, messageHead(call.processId), keyspace.prefixBytes);
    }
    return run(call, script, slot, keys, args, AS_BYTES);
  };

  let reply: FencedReply;
  if (deadline !== undefined && batch.some(mayNotLandLate)) {
    const fence = fenceOf(session, slot);
    if (!fence.isSet) await fence.set((notAfter) => send(notAfter, []));
    reply = await fence.send(deadline, send);
  } else if (batch.some(isAcquire)) {
    // A lease that is taken late is left behind, so it is fenced where that costs no round trip.
    const fence = fenceOf(session, slot);
    reply = await (deadline && fence.isSet ? fence.send(deadline, send) : fence.set(send));
  } else reply = (await send(batch.some(needsClock) ? NEVER : '')) as FencedReply;

  const status = reply[1];
  if (status instanceof Error) throw publishError(status, channel);
  if (Buffer.isBuffer(status))
    await publish(session, channel, `${status}`, session.route.addressOf(slot));
  return reply.length > 2 ? reply.slice(2) : batch.map(() => FILLED);
}

function isAcquire({ type }: Operation): boolean {
  return type === 'acquire';
}

function isUpdate({ type }: Operation): boolean {
  return type === 'inspect' || type === 'swap' || type === 'update';
}

function needsClock({ type }: Operation): boolean {
  return type === 'renew' || type === 'release';
}

function mayAnnounce(operation: Operation): boolean {
  if (operation.type === 'commit') return operation.replaces;
  return !isAcquire(operation) && !needsClock(operation);
}

/** A late delete only causes a miss, and a late commit still has to pass its guard. */
function mayNotLandLate({ type }: Operation): boolean {
  return type === 'set' || type === 'swap' || type === 'update';
}

/**
 * While a slot moves, a command with several keys works only if one node has them all, and a lease
 * key seldom exists. So the operations of such a slot go one by one, with a single key where they can.
 */
function applyOneByOne(call: Call, slot: number, batch: readonly Operation[]): Promise<unknown[]> {
  const lastOfKey = new Map<string, Promise<unknown>>();
  const answers = batch.map((operation) => {
    const apply = () => applyAlone(call, slot, operation);
    const answer = lastOfKey.get(operation.key)?.then(apply) ?? apply();
    lastOfKey.set(operation.key, answer);
    return answer;
  });
  return Promise.allSettled(answers).then(() => Promise.all(answers));
}

async function applyAlone(call: Call, slot: number, operation: Operation): Promise<unknown> {
  const { session, keyspace } = call;
  const endsLease = endsLeaseKey(operation);
  const isLookup = operation.type === 'acquire' && ['first', 'if-absent'].includes(operation.mode);
  // A load that starts between this and the write began after the write was called.
  if (endsLease) await session.send(slot, ['UNLINK', keyspace.leaseKey(operation.key)]);
  for (;;) {
    try {
      return (await runScript(call, slot, [operation], !endsLease && !isLookup))[0];
    } catch (error) {
      if (!isSlotMoving(error)) throw error;
      // The rest of the batch waits too, so a move that is stuck is not waited for again and again.
      if (ageOfMove(session, slot) > MOVE_PATIENCE) return error;
      await pause(MOVE_RETRY_PAUSE);
    }
  }
}

function ageOfMove(session: Session, slot: number): number {
  const bySlot = moves.get(session) ?? new Map();
  const now = performance.now();
  const known = bySlot.get(slot);
  const first = known && now - known.last < MOVE_REMEMBERED ? known.first : now;
  moves.set(session, bySlot.set(slot, { first, last: now }));
  return now - first;
}
