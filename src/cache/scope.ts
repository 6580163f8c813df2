import { type Policy, resolvePolicy, WRITE_OPTIONS } from '../policy/policy.js';
import { nextIteration } from '../support/timers.js';
import { invalidArgument } from '../support/validate.js';
import { toKey } from '../tier/keys.js';
import type { Engine } from './engine.js';

/** How many keys of a batch call are handled before other work may run. */
export const SLICE = 1000;

/** A cache's engine, as one namespace sees it: a key prefix and default options. */
export class Scope {
  readonly engine: Engine;
  readonly prefix: string;
  readonly policy: Policy;
  /** Most callers give the same positional arguments each time. */
  #last: { ttl: unknown; refreshThreshold: unknown; policy: Policy };

  constructor(engine: Engine, prefix: string, policy: Policy) {
    this.engine = engine;
    this.prefix = prefix;
    this.policy = policy;
    this.#last = { ttl: undefined, refreshThreshold: undefined, policy };
  }

  child(prefix: string, options: unknown, owner: string, known: readonly string[]): Scope {
    const full = this.key(prefix);
    const site = { owner, known, scope: full, tierCount: this.engine.stack.tiers.length };
    return new Scope(this.engine, full, resolvePolicy(this.policy, options, site));
  }

  /** The checked key in the tiers for a caller's key. */
  key(key: unknown): string {
    return toKey(key, this.prefix, this.engine.settings.maxKeyLength);
  }

  keys(keys: unknown): string[] {
    return listOf(keys, 'The keys').map((key) => this.key(key));
  }

  /** Checks a key that has its prefix already, such as one that a hook has set. */
  fullKey(key: unknown): string {
    return toKey(key, '', this.engine.settings.maxKeyLength);
  }

  resolve(options: unknown, owner: string, known: readonly string[], base = this.policy): Policy {
    if (options === undefined || options === null) return base;
    const tierCount = this.engine.stack.tiers.length;
    return resolvePolicy(base, options, { owner, known, scope: this.prefix, tierCount });
  }

  /** Memory alone is quick enough to take any batch whole. */
  needsSlices(count: number): boolean {
    return count > SLICE && this.engine.stack.asyncTiers.length > 0;
  }

  writeMode(options: unknown, owner: string): Policy {
    return this.resolve(options, owner, WRITE_OPTIONS);
  }

  /** For calls that take either an options object, or a TTL and a refresh threshold. */
  resolveEither(
    ttl: unknown,
    refreshThreshold: unknown,
    owner: string,
    known: readonly string[],
  ): Policy {
    if (typeof ttl === 'object' && ttl !== null) return this.resolve(ttl, owner, known);
    if (ttl === undefined && refreshThreshold === undefined) return this.policy;
    if (ttl !== this.#last.ttl || refreshThreshold !== this.#last.refreshThreshold) {
      const policy = this.resolve({ ttl, refreshThreshold }, owner, POSITIONAL);
      this.#last = { ttl, refreshThreshold, policy };
    }
    return this.#last.policy;
  }
}

const POSITIONAL = ['ttl', 'refreshThreshold'];

/** A copy without holes, so that neither the caller nor a hook can change what the other sees. */
export function listOf(list: unknown, name: string): unknown[] {
  if (Array.isArray(list)) return [...list];
  throw invalidArgument(name, list, 'an array');
}

/** Calls `work` for each slice of `items`, and lets the event loop go round in between. */
export async function mapSlices<Item, Result>(
  items: readonly Item[],
  work: (slice: Item[]) => Result | Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let from = 0; from < items.length; from += SLICE) {
    if (from > 0) await nextIteration();
    results.push(await work(items.slice(from, from + SLICE)));
  }
  return results;
}
