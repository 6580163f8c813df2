import { ArgumentError, show } from '../support/errors.js';
import { warnOnce } from '../support/warnings.js';

/** A method by its names, which stay the same when a hot reload defines its class again. */
export interface MethodName {
  readonly property: string;
  /** Under standard decorators it is unknown until the first call. */
  readonly className: string | undefined;
}

/** A name under which results are shared, in one cache. */
interface Slot {
  method: MethodName;
  /** The number of the newest definition that has claimed it. */
  newest: number;
  /** The claim that was last used to make a key. */
  user: Claim | undefined;
}

/** By cache and key prefix. */
const slots = new WeakMap<object, Map<string, Slot>>();
/** By name, the definitions that have yet to claim it. One with an injected cache does at its first call. */
const unclaimed = new Map<string, Set<number>>();
let definitions = 0;

/** Numbers the methods in the order in which they are defined. `name` is the one that it will claim. */
export function nextDefinition(name: string | undefined): number {
  definitions++;
  if (name !== undefined) unclaimed.set(name, (unclaimed.get(name) ?? new Set()).add(definitions));
  return definitions;
}

/**
 * One method's claim to a name. Only one class may share results under it. A second of the same name
 * is taken for a hot reload of the first, unless the first is used after the second was defined.
 */
export class Claim {
  readonly #slot: Slot;
  readonly #name: string;
  readonly #definition: number;
  /** How many methods had been defined when it was last used. */
  #usedAt = 0;
  #isApart = false;

  /** Throws if a method of another name has the claim. */
  constructor(cache: object, prefix: string, name: string, own: MethodName, definition: number) {
    const byPrefix = slots.get(cache) ?? new Map<string, Slot>();
    const slot = byPrefix.get(prefix) ?? { method: own, newest: definition, user: undefined };
    const { property, className: first } = slot.method;
    const className = own.className ?? first;
    if (property !== own.property || (first ?? className) !== className) {
      throw new ArgumentError(
        'INVALID_OPTION',
        `Two methods, ${nameOf(slot.method)} and ${nameOf({ ...own, className })}, are cached under the name ${show(name)}, and would get each other's results. Rename one.`,
      );
    }
    slot.method = { property, className };
    slot.newest = Math.max(slot.newest, definition);
    slots.set(cache, byPrefix.set(prefix, slot));
    this.#slot = slot;
    this.#name = name;
    this.#definition = definition;
    const others = unclaimed.get(name);
    others?.delete(definition);
    // The other class may be in use in another process alone, where no claim of ours can meet it.
    if (others?.size) this.#warn('If they use one store, each gets the results of the other.');
    unclaimed.delete(name);
  }

  /** Whether the method may use the name's results now. Once it may not, it never may again. */
  mayShare(): boolean {
    if (this.#isApart) return false;
    const slot = this.#slot;
    const rival = slot.user === this ? undefined : slot.user;
    this.#isApart =
      slot.newest > this.#definition || (rival !== undefined && rival.#usedAt >= this.#definition);
    if (this.#isApart) {
      this.#warn(
        'Both are in use, so one keeps its results to itself, where no other process can invalidate them.',
      );
      // It must not drive out the other too.
      if (rival !== undefined && slot.newest === this.#definition) slot.newest = rival.#definition;
      return false;
    }
    if (rival)
      this.#warn('The second is taken for a hot reload of the first, and gets its results.');
    slot.user = this;
    this.#usedAt = definitions;
    return true;
  }

  #warn(effect: string): void {
    warnOnce(
      'SHARED_NAME',
      `Two classes define ${nameOf(this.#slot.method)}, cached under the name ${show(this.#name)}. ${effect}`,
      'If they are different classes, as from one factory, give each a name of its own in @cached.',
      `${this.#name} ${effect}`,
    );
  }
}

function nameOf({ className, property }: MethodName): string {
  return show(className ? `${className}.${property}` : property);
}
