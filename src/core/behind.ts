import type { RemoteTier } from '../remote/tier.js';
import { ignore } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import type { Outcome, Packed } from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import type { Keys } from './keys.js';
import { type Change, deletionOf, type Stack, type StackedTier } from './stack.js';
import { dropCopies, Relay, replacement, type WritePlan, type Writer } from './write.js';

/**
 * What a stack needs only if it has a tier behind Redis, which no lease protects.
 *
 * Redis announces its own writes. If a tier behind it is slower to delete, another process may copy
 * the old value forward meanwhile, so the delete is repeated in Redis.
 */
export class Behind extends Relay {
  readonly #keys: Keys;
  readonly #writer: Writer;
  /** We may have read what was copied forward, and will not hear our own announcement. */
  readonly #inFront: WritePlan;
  readonly #limit: number;
  /** Keys whose set only a tier behind missed. Redis keeps their values when that tier is repaired. */
  readonly #spared = new Set<string>();

  /** Past `limit` spared keys the oldest is forgotten, which costs a miss at most. */
  constructor(stack: Stack, shared: RemoteTier, keys: Keys, writer: Writer, limit: number) {
    super(shared);
    this.#keys = keys;
    this.#writer = writer;
    this.#inFront = dropCopies(stack.tiers.slice(0, shared.index));
    this.#limit = limit;
  }

  override changed(
    changes: readonly Change[],
    missedBy: readonly RemoteTier[],
  ): Promise<Outcome>[] {
    const shared = this.tier;
    const deleted: string[] = [];
    for (const { key, packed } of changes) {
      const isDelete = packed[shared.index] === undefined;
      if (isDelete) deleted.push(key);
      if (isDelete || missedBy.includes(shared)) this.#spared.delete(key);
      else if (missedBy.some(({ index }) => index > shared.index)) this.#spare(key);
    }
    return this.send(deleted);
  }

  override repaired(keys: readonly string[]): void {
    this.send(keys.filter((key) => !this.#spared.has(key)));
  }

  override swept(selector: KeySelector): Promise<Error | undefined> {
    this.#keys.supersedeWithin(selector, 'suspect');
    this.#writer.sweep(selector, this.#inFront).catch(ignore);
    return super.swept(selector);
  }

  override send(keys: readonly string[]): Promise<Outcome>[] {
    if (keys.length === 0) return [];
    for (const key of keys) this.#keys.supersede(key, 'suspect');
    this.#writer.store(keys.map(deletionOf), this.#inFront)?.catch(ignore);
    return super.send(keys);
  }

  /**
   * A load may land in `behind` just after another process's write. If so, Redis no longer has the
   * load's value, and it is taken back.
   */
  async recheck(behind: StackedTier, key: string, ours: Packed): Promise<void> {
    const current = await this.tier.read(key);
    if (current instanceof Error) return;
    if (current !== undefined && this.#isSame(key, current, ours)) return;
    // After a delete, someone may have copied the value forward again, so this one is announced.
    const takeBack = current === undefined ? replacement([behind], true) : dropCopies([behind]);
    await this.#writer.store([deletionOf(key)], takeBack);
  }

  /** Entries without a TTL have the same expiry, so their stored forms are compared too. */
  #isSame(key: string, entry: Entry, ours: Packed): boolean {
    if (entry.expires !== ours.entry.expires) return false;
    if (ours.text === undefined) return entry === ours.entry;
    return this.tier.driver.pack(key, entry).text === ours.text;
  }

  #spare(key: string): void {
    this.#spared.add(key);
    for (const oldest of this.#spared) {
      if (this.#spared.size <= this.#limit) break;
      this.#spared.delete(oldest);
    }
  }
}
