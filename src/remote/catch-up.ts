import { inBackground, startIdleTimer } from '../support/timers.js';
import { PROBE_KEY } from '../tier/keys.js';
import type { LeaseRelease, Outcome, WriteOperation } from '../tier/operations.js';
import { isTierFault, isTimeout } from './errors.js';
import type { Node, Nodes } from './nodes.js';
import type { Outbox } from './outbox.js';

const RETRY_INTERVAL = 250;
/** The interval doubles up to this while a tier that works refuses what it is owed. */
const LONGEST_RETRY_INTERVAL = 4000;
/** How long the network may go on delivering what was sent on a connection that is closed. */
const LATEST_ARRIVAL = 120_000;
/** Past this, a lease is left to run out by itself. */
const MAX_ORPHANS = 10_000;

/** A lease that no load holds any more, and that the tier has not taken back. */
interface Orphan {
  readonly release: LeaseRelease;
  readonly since: number;
  /** For how long after that it is worth offering, in ms. */
  readonly life: number;
  notBefore: number;
}

/** The one loop that brings a tier up to date: its owed deletes, missed sweeps and orphaned leases. */
export class CatchUp {
  readonly #nodes: Nodes;
  readonly #outbox: Outbox;
  readonly #orphans = new Set<Orphan>();
  /** Whether a delete is owed that has not been tried, or was tried on a tier that did not work. */
  #due = false;
  #repairing: Promise<Error | undefined> | undefined;
  #flushing: Promise<unknown> | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** The delay of that timer, and of the next one. */
  #delay = 0;
  #interval = RETRY_INTERVAL;

  constructor(nodes: Nodes, outbox: Outbox) {
    this.#nodes = nodes;
    this.#outbox = outbox;
  }

  get pending(): number {
    return this.#outbox.owed + this.#outbox.sweeps.missed.length;
  }

  deleteOwed(): void {
    this.#due = true;
    if (this.#repairing === undefined) this.later(true);
  }

  /** Sets the loop's timer. What `isNew` does not wait out a long interval. */
  later(isNew = false): void {
    if (isNew) this.#interval = RETRY_INTERVAL;
    const delay = this.#interval;
    if (this.#nodes.closed || (this.#timer !== undefined && this.#delay <= delay)) return;
    clearTimeout(this.#timer);
    this.#timer = startIdleTimer(() => void this.#tick(), delay);
    this.#delay = delay;
    this.#interval = Math.min(2 * delay, LONGEST_RETRY_INTERVAL);
  }

  /** Other processes read the tier too, so a call that finds deletes due starts them. */
  hurry(): void {
    if (this.#due && this.#repairing === undefined) void inBackground(() => this.#repair(isInUse));
  }

  /** Resolves if a node whose breaker is open can be used again. It gets its deletes first. */
  async probe(node: Node): Promise<void> {
    const failure = this.#nodes.isReplaced(node) ? undefined : await node.ping();
    const error = failure ?? (await this.#repairNext((each) => each.name === node.name));
    if (error !== undefined) throw this.#nodes.errors.describe(error);
  }

  cameBack(): void {
    this.#outbox.sweeps.retry();
    this.#offerOrphans(Date.now());
  }

  /** Hands a lease back, and goes on offering it until the tier takes it. Resolves after one try. */
  handBack(release: LeaseRelease, life: number): Promise<void> {
    return this.#offer({ release, since: Date.now(), life, notBefore: 0 }, release);
  }

  /** Waits for the writes made so far, and tries to catch up once: if `closing`, past the breaker. */
  async flush(closing: boolean): Promise<void> {
    const nodes = this.#nodes;
    const { sweeps, writes } = this.#outbox;
    const { timeouts } = nodes;
    if (closing) this.#offerOrphans(Infinity);
    await Promise.all([writes.settled(), sweeps.settled()]);
    if (timeouts !== nodes.timeouts || this.pending === 0) return;
    // A tier that knows its store to be down fails at once, and only a ping waits for it to redial.
    if (closing && nodes.current().some((node) => node.failing)) await nodes.main.ping();
    if (timeouts !== nodes.timeouts) return;
    if (closing) {
      sweeps.retry();
      await Promise.all([this.#repairNext(() => true), sweeps.settled()]);
      return;
    }
    // The calls of one moment share a try.
    this.#flushing ??= Promise.resolve().then(async () => {
      this.#flushing = undefined;
      await sweeps.retryIfReachable();
      await Promise.all([this.#repairNext(isInUse), sweeps.settled()]);
    });
    await this.#flushing;
  }

  stop(): void {
    const { errors } = this.#nodes;
    if (this.pending > 0) errors.report(errors.repairsAbandoned(this.pending));
    clearTimeout(this.#timer);
    this.#orphans.clear();
  }

  async #tick(): Promise<void> {
    const { owed, sweeps } = this.#outbox;
    this.#timer = undefined;
    if (owed > 0 && this.#repairing === undefined) void this.#repair(isInUse);
    this.#offerOrphans(Date.now());
    if (sweeps.missed.length === 0 || this.#nodes.refusal() !== undefined) return;
    await sweeps.retryIfReachable();
    await sweeps.settled();
    // Only a store that refuses the sweep is asked less often. One that is away may be back soon.
    if (sweeps.missed.length > 0 && (await this.#nodes.main.ping())) this.later(true);
  }

  /** `#repair`, after the one that is under way. */
  async #repairNext(includes: (node: Node) => boolean): Promise<Error | undefined> {
    const failure = await this.#repairing;
    if (isTimeout(failure)) return failure;
    return this.#outbox.owed === 0 || this.#nodes.closed ? undefined : this.#repair(includes);
  }

  /** Sends the owed deletes of some nodes. Resolves to the error if a server takes none. */
  #repair(includes: (node: Node) => boolean): Promise<Error | undefined> {
    const repairing = this.#sendOwed(includes).finally(() => {
      if (this.#repairing === repairing) this.#repairing = undefined;
      if (this.#outbox.owed > 0) this.later(this.#due);
    });
    this.#repairing = repairing;
    return repairing;
  }

  async #sendOwed(includes: (node: Node) => boolean): Promise<Error | undefined> {
    const nodes = this.#nodes;
    const outbox = this.#outbox;
    const keys = outbox.owedKeys().filter((key) => includes(nodes.of(key)));
    this.#due = false;
    outbox.repairing += keys.length;
    const outcomes = await Promise.all(keys.map((key) => this.#send({ type: 'delete', key })));
    outbox.repairing -= keys.length;
    const repaired = keys.filter((_, at) => !(outcomes[at] instanceof Error));
    nodes.settings.onRepaired(nodes.errors.position, repaired, []);
    const failed = outcomes.findIndex(isTierFault);
    const failure = outcomes[failed] as Error | undefined;
    if (failure === undefined || isTimeout(failure)) return failure;

    const node = nodes.of(keys[failed] as string);
    // Its breaker has opened meanwhile, so the rest is left to its probe.
    if (node.breaker.open && !includes(node)) return failure;
    // One key that the store chokes on must not keep the whole server out of use.
    const stuck = outbox.owed;
    const control = await this.#send({ type: 'delete', key: this.#keyOn(node), skipPublish: true });
    if (control instanceof Error) {
      // It takes no deletes at all, so what it holds may be outdated for others too.
      node.breaker.trip(nodes.errors.describe(control));
      return failure;
    }
    if (outbox.owed === stuck) this.#due = false;
    return undefined;
  }

  /** Goes past the breaker. */
  #send(operation: WriteOperation): Promise<Outcome> {
    const node = this.#nodes.of(operation.key);
    return new Promise((answer) => {
      this.#outbox.write(node, operation, !operation.skipPublish, answer);
    });
  }

  /** A key that is never written, and that lives on `node` if one of the first thousand does. */
  #keyOn(node: Node): string {
    for (let suffix = 0; suffix < 1000; suffix++) {
      const key = suffix === 0 ? PROBE_KEY : `${PROBE_KEY}:${suffix}`;
      if (this.#nodes.of(key) === node) return key;
    }
    return PROBE_KEY;
  }

  #offerOrphans(now: number): void {
    for (const orphan of this.#orphans) {
      if (orphan.notBefore > now) continue;
      this.#orphans.delete(orphan);
      // By now the failure says nothing about the next load, so the turn is not opened to all.
      void this.#offer(orphan, { ...orphan.release, openFor: 0 });
    }
    if (this.#orphans.size > 0) this.later();
  }

  async #offer(orphan: Orphan, release: LeaseRelease): Promise<void> {
    const node = this.#nodes.of(release.key);
    const outcome = await (node.refusal() ??
      new Promise<Outcome>((answer) => this.#outbox.execute(node, release, answer)));
    const age = Date.now() - orphan.since;
    // A take that had no answer may still be on its way, and leave a placeholder when it lands.
    const isUnanswered = release.guard === '' && !release.beside;
    const mayComeYet = outcome === false && isUnanswered && age < LATEST_ARRIVAL;
    if (!(outcome instanceof Error || mayComeYet) || age > orphan.life) return;
    if (this.#nodes.closed || this.#orphans.size >= MAX_ORPHANS) return;
    orphan.notBefore = mayComeYet ? orphan.since + LATEST_ARRIVAL : 0;
    this.#orphans.add(orphan);
    this.later(release === orphan.release && !mayComeYet);
  }
}

/** While a node's breaker is open, its probe sends its deletes. */
function isInUse({ breaker }: Node): boolean {
  return !breaker.open;
}
