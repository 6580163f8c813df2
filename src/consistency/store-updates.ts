import type { RemoteTier } from '../remote/tier.js';
import type { InFlightTable } from '../stack/in-flight.js';
import { ValueError } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import type { UpdateAnswer, UpdateOperation } from '../tier/operations.js';
import type { StackCell } from './stack-cell.js';
import type { Job, StoreUpdates } from './updater.js';

/** How often an update is sent while the entry that it meets keeps changing its tags. */
const MAX_SENDS = 3;

/**
 * `add`, `take` and `increment` in a shared tier that carries them out itself: one round trip, and no
 * race to lose. The tier answers with the live entry that each met, from which the update's own
 * function works out the caller's result and the other tiers' copy.
 */
export class SharedTierUpdates implements StoreUpdates {
  readonly #tier: RemoteTier;
  readonly #cell: StackCell;
  readonly #inFlight: InFlightTable;

  constructor(tier: RemoteTier, cell: StackCell, inFlight: InFlightTable) {
    this.#tier = tier;
    this.#cell = cell;
    this.#inFlight = inFlight;
  }

  async run(key: string, jobs: readonly Job[]): Promise<Job[]> {
    const guard = this.#inFlight.guardRead(key);
    const undecided: Job[] = [];
    const decided: Job[] = [];
    let last: { job: Job; entry: Entry | null } | undefined;
    let failure: unknown;
    let resent = false;

    const run = async (job: Job): Promise<void> => {
      const operation = this.#operationFor(key, job);
      let answer = await this.#send(operation);
      for (let sends = 1; answer.met === 'undecided' && sends < MAX_SENDS; sends++) {
        const tags = await this.#judgeTags(answer);
        if (tags === undefined) break;
        resent = true;
        answer = await this.#send({ ...operation, tags });
      }
      let live = answer.entry instanceof Error ? undefined : answer.entry;
      // An entry that we cannot read is replaced, whatever the tier makes of it.
      const unreadable = answer.met === 'live' && !live && operation.action !== 'take';
      if (answer.met === 'undecided' || unreadable) return void undecided.push(job);
      // `take` deletes in any case, so the tier leaves the tags to us.
      if (operation.action === 'take' && live?.extras?.tags) {
        if (!(await this.#cell.tagsHold(live, this.#tier))) live = undefined;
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
      if (failure !== undefined) await this.#cell.forget(key, 'write');
      else if (last !== undefined) {
        const change = this.#cell.prepare(key, last.entry ?? undefined, last.job.lifetimes);
        // Updates that took more steps than others may have ended out of order.
        const uncertain = resent && jobs.length > 1;
        await this.#cell.follow(uncertain ? { ...guard, lost: 'suspect' } : guard, change, 'write');
      }
    } finally {
      this.#inFlight.endRead(guard);
    }
    for (const job of decided) job.resolve();
    if (failure !== undefined) throw failure;
    return undecided;
  }

  /** Throws if the entry for a key without a live value cannot be stored. */
  #operationFor(key: string, job: Job): UpdateOperation {
    const { action = 'take', by = 0 } = job.inStore ?? {};
    const first = job.update(undefined, undefined) ?? undefined;
    const packed = this.#cell.prepare(key, first, job.lifetimes).packed[this.#tier.index];
    const stamps = first?.extras?.tags;
    return { type: 'update', key, action, by, packed, tags: stamps && { stamps, valid: true } };
  }

  async #send(operation: UpdateOperation): Promise<UpdateAnswer> {
    const outcome = await this.#tier.execute(operation);
    if (outcome instanceof Error) throw outcome;
    return outcome as UpdateAnswer;
  }

  async #judgeTags({ entry }: UpdateAnswer): Promise<UpdateOperation['tags']> {
    if (entry instanceof Error || entry?.extras?.tags === undefined) return undefined;
    return { stamps: entry.extras.tags, valid: await this.#cell.tagsHold(entry, this.#tier) };
  }
}
