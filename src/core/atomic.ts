import type { RemoteTier } from '../remote/tier.js';
import { ignore, ValueError } from '../support/errors.js';
import { type Entry, expiringAt } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import type { UpdateAnswer, UpdateOperation } from '../tier/operations.js';
import type { Keys, Watch } from './keys.js';
import { type Change, deletionOf, type Lifetimes, type Stack, type StackedTier } from './stack.js';
import type { Tags } from './tags.js';
import { type Effect, type Job, type Reading, readForUpdate, swapIn, Updater } from './updater.js';
import { copies, replacement, type Writer } from './write.js';

/** How often an update is sent while the entry that it meets keeps changing its tags. */
const MAX_SENDS = 3;
/** With a tier beyond memory, a sliding entry is extended this many times per TTL at most. */
const EXTENSIONS_PER_TTL = 10;

/**
 * Atomic updates of a whole stack. An atomic shared tier decides alone, which holds across processes,
 * and the other tiers follow. In any other stack the key's record decides, for this process only.
 */
export class StackUpdater extends Updater {
  readonly #stack: Stack;
  readonly #tags: Tags;
  readonly #writer: Writer;
  readonly #atomic: RemoteTier | undefined;
  readonly #defaults: Lifetimes;

  constructor(stack: Stack, keys: Keys, tags: Tags, writer: Writer, defaults: Lifetimes) {
    super(keys);
    this.#stack = stack;
    this.#tags = tags;
    this.#writer = writer;
    this.#defaults = defaults;
    this.#atomic = stack.shared?.driver.atomic ? stack.shared : undefined;
  }

  /** Extends a sliding entry that was hit at `now`. Returns the work that is left, if any. */
  slide(key: string, entry: Entry, now: number): Promise<void> | undefined {
    const stack = this.#stack;
    const sliding = entry.extras?.sliding;
    if (sliding === undefined || now >= entry.expires) return undefined;
    const expires = Math.min(now + sliding.ttl, sliding.limit);
    if (expires <= entry.expires) return undefined;
    const extend = (current: Entry | undefined) =>
      current?.extras?.sliding?.limit === sliding.limit && current.expires < expires
        ? expiringAt(current, expires)
        : undefined;

    if (stack.asyncTiers.length === 0) {
      for (const tier of stack.tiers) {
        const extended = tier.sync && extend(tier.driver.get(key, now));
        const packed = extended && tier.driver.pack(key, extended);
        if (tier.sync && packed) tier.driver.put(key, packed);
      }
      return undefined;
    }
    const worthIt = now + sliding.ttl - entry.expires >= sliding.ttl / EXTENSIONS_PER_TTL;
    if (!worthIt || this.keys.get(key)?.jobs || stack.shared?.isDown(key)) return undefined;
    // By compare-and-swap, so that an extension never brings back what was deleted meanwhile.
    return this.run(key, { update: extend, effect: 'unseen' }).catch(ignore);
  }

  protected async read(key: string): Promise<Reading> {
    let version: string | undefined;
    this.#stack.checkTrust(Date.now());
    // Slowest first, because a faster tier's copy may be capped, or behind another process's write.
    for (const tier of this.#atomic ? [this.#atomic] : this.#stack.readable.toReversed()) {
      const reading = tier.sync
        ? { entry: tier.driver.get(key, Date.now()), version }
        : await readForUpdate(tier, key);
      version = reading.version;
      if (reading.entry === undefined) continue;
      if (!reading.entry.extras?.tags || (await this.#tagsHold(reading.entry, tier)))
        return reading;
    }
    return { entry: undefined, version };
  }

  protected check(key: string, entry: Entry): void {
    this.#prepare(key, entry);
  }

  protected async swap(
    watch: Watch,
    reading: Reading,
    next: Entry | undefined,
    effect: Effect,
    lifetimes?: Lifetimes,
  ): Promise<boolean> {
    const { key } = watch.state;
    const atomic = this.#atomic;
    const change = this.#prepare(key, next, lifetimes);
    if (atomic === undefined && watch.lost !== undefined) return false;
    try {
      const packed = atomic && change.packed[atomic.index];
      if (atomic && !(await swapIn(atomic, key, reading, packed, effect))) return false;
    } catch (error) {
      if (effect !== 'unseen') await this.#forget(key, effect);
      throw error;
    }
    await this.#follow(change, effect, watch.lost !== undefined);
    return true;
  }

  /** A tier that carries updates out itself takes one kind at a time. */
  protected override cut(waiting: Job[]): Job[] {
    const action = waiting[0]?.inStore?.action;
    const end = waiting.findIndex((job) => job.inStore?.action !== action);
    return waiting.splice(0, end >= 0 && this.#atomic?.driver.updates ? end : waiting.length);
  }

  protected override async runAll(key: string, jobs: Job[]): Promise<void> {
    const tier = jobs[0]?.inStore && this.#atomic?.driver.updates ? this.#atomic : undefined;
    const left = tier ? await this.#runInStore(tier, key, jobs) : jobs;
    if (left.length > 0) await super.runAll(key, left);
  }

  /**
   * `add`, `take` and `increment` inside the shared tier: one round trip, and no race to lose. It
   * answers with the live entry that each met, from which the update's own function works out the
   * caller's result and the other tiers' copy. Resolves to those that it could not judge.
   */
  async #runInStore(tier: RemoteTier, key: string, jobs: readonly Job[]): Promise<Job[]> {
    const watch = this.keys.watch(key);
    const undecided: Job[] = [];
    const decided: Job[] = [];
    let last: { job: Job; entry: Entry | null } | undefined;
    let failure: unknown;
    let resent = false;

    const run = async (job: Job): Promise<void> => {
      const operation = this.#operationFor(tier, key, job);
      let answer = await send(tier, operation);
      for (let sends = 1; answer.met === 'undecided' && sends < MAX_SENDS; sends++) {
        const { entry } = answer;
        if (entry instanceof Error || entry?.extras?.tags === undefined) break;
        const tags = { stamps: entry.extras.tags, valid: await this.#tagsHold(entry, tier) };
        resent = true;
        answer = await send(tier, { ...operation, tags });
      }
      let live = answer.entry instanceof Error ? undefined : answer.entry;
      // An entry that we cannot read is replaced, whatever the tier makes of it.
      const unreadable = answer.met === 'live' && !live && operation.action !== 'take';
      if (answer.met === 'undecided' || unreadable) return void undecided.push(job);
      // `take` deletes in any case, so the tier leaves the tags to us.
      if (operation.action === 'take' && live?.extras?.tags) {
        if (!(await this.#tagsHold(live, tier))) live = undefined;
        resent = true;
      }
      const entry = job.update(live, live);
      if (entry !== undefined) last = { job, entry };
      decided.push(job);
    };
    const failed = (job: Job, error: unknown): void => {
      if (error instanceof ValueError) job.reject(error);
      else failure ??= error;
    };

    try {
      await Promise.all(jobs.map((job) => run(job).catch((error) => failed(job, error))));
      if (failure !== undefined) await this.#forget(key, 'write');
      else if (last !== undefined) {
        const change = this.#prepare(key, last.entry ?? undefined, last.job.lifetimes);
        // Updates that took more steps than others may have ended out of order.
        const uncertain = resent && jobs.length > 1;
        await this.#follow(change, 'write', uncertain || watch.lost !== undefined);
      }
    } finally {
      this.keys.unpin(watch.state);
    }
    for (const job of decided) job.resolve();
    if (failure !== undefined) throw failure;
    return undecided;
  }

  /** Throws if the entry for a key without a live value cannot be stored. */
  #operationFor(tier: RemoteTier, key: string, job: Job): UpdateOperation {
    const { action = 'take', by = 0 } = job.inStore ?? {};
    const first = job.update(undefined, undefined) ?? undefined;
    const packed = this.#prepare(key, first, job.lifetimes).packed[tier.index];
    const stamps = first?.extras?.tags;
    return { type: 'update', key, action, by, packed, tags: stamps && { stamps, valid: true } };
  }

  /** Rejects if a token could not be read: tags that were not checked do not show a free key. */
  async #tagsHold(entry: Entry, tier: StackedTier): Promise<boolean> {
    if (await this.#tags.hold(entry, tier)) return true;
    for (const [tag] of entry.extras?.tags ?? []) {
      const failure = tier.sync ? undefined : tier.failureOf(TAG_PREFIX + tag);
      if (failure !== undefined) throw failure;
    }
    return false;
  }

  /** Brings the other tiers in line with an update that has been decided. `raced`: another write came by. */
  #follow(change: Change, effect: Effect, raced: boolean): Promise<void> | undefined {
    const { key } = change;
    const atomic = this.#atomic;
    const others = this.#stack.tiers.filter((tier) => tier !== atomic);
    if (effect === 'unseen') {
      return raced ? undefined : this.#writer.store([change], copies(others, false));
    }
    this.#supersede(key, effect);
    // Whichever write was last, a miss in the other tiers is safe. The shared
    // tier's part stays, or a slower tier's delete would be repeated there.
    const packed = change.packed.map((own, at) =>
      !raced || at === atomic?.index ? own : undefined,
    );
    return this.#writer.store([{ key, packed }], replacement(others, false));
  }

  /** For an update that may have landed unanswered: we would not hear our own announcement of it. */
  #forget(key: string, effect: Effect): Promise<void> | undefined {
    this.#supersede(key, effect);
    return this.#writer.store([deletionOf(key)], replacement(this.#stack.local, true));
  }

  /** Throws if the entry cannot be stored. */
  #prepare(key: string, entry: Entry | undefined, lifetimes = this.#defaults): Change {
    if (entry === undefined) return deletionOf(key);
    const stack = this.#stack;
    const home = stack.shared ?? stack.slowest;
    return stack.prepareEach(key, (tier) =>
      tier === home ? entry : stack.copyFor(tier, entry, lifetimes),
    );
  }

  #supersede(key: string, effect: Effect): void {
    // A forced load is to replace the value, which a new expiry does not do.
    const state = this.keys.get(key);
    if (effect === 'retime' && state?.flight?.forced) this.keys.supersedeReads(state, 'outdated');
    else this.keys.supersede(key, 'outdated');
  }
}

async function send(tier: RemoteTier, operation: UpdateOperation): Promise<UpdateAnswer> {
  const outcome = await tier.execute(operation);
  if (outcome instanceof Error) throw outcome;
  return outcome as UpdateAnswer;
}
