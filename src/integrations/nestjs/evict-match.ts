// Finds a `@CacheEvict` whose keys cannot be those of the `@Cacheable` method that it names.
import { show } from '../../support/errors.js';
import { nearest } from '../../support/validate.js';
import { warnOnce } from '../../support/warnings.js';

/** Past this, a method's calls are too varied to judge by. */
const MAX_SHAPES = 16;

/** What the keys of a `@Cacheable` method are made of. */
export class KeyShapes {
  /** The types of the arguments of its calls so far. */
  readonly seen = new Set<string>();

  /** `mostArguments` is undefined if it is not known. */
  constructor(
    readonly method: string,
    readonly cache: string | undefined,
    readonly hasInstanceKey: boolean,
    readonly mostArguments: number | undefined,
  ) {}

  note(args: readonly unknown[]): void {
    if (this.seen.size < MAX_SHAPES) this.seen.add(shapeOf(args));
  }
}

/** Every `@Cacheable` method of the process, by its name and then by its cache and place. */
const declared = new Map<string, Map<string, KeyShapes>>();

export function declare(name: string, shapes: KeyShapes): KeyShapes {
  const methods = declared.get(name) ?? new Map<string, KeyShapes>();
  declared.set(name, methods.set(`${shapes.cache} ${shapes.method}`, shapes));
  return shapes;
}

export interface Eviction {
  readonly method: string;
  readonly name: string;
  readonly cache: string | undefined;
  readonly hasInstanceKey: boolean;
  /** What its key is made of. Undefined if it drops all results. */
  readonly args: readonly unknown[] | undefined;
}

/** Warns if the eviction cannot match, and returns whether it did. */
export function warnOfMismatch(eviction: Eviction): boolean {
  const { method, name, cache } = eviction;
  const named = [...(declared.get(name)?.values() ?? [])];
  const reasons = named
    .filter((each) => each.cache === cache)
    .map((each) => mismatch(eviction, each));
  if (reasons.includes(undefined)) return false;
  const meant = named.length === 0 ? nearest(name, [...declared.keys()]) : undefined;
  const unknown =
    named.length > 0
      ? `${show(name)} is kept in another cache. Give both the same cache option.`
      : `no @Cacheable method of this process is named ${show(name)}. ${meant === undefined ? 'Check the name, unless other code keeps those results.' : `Did you mean ${show(meant)}?`}`;
  const drops = named.length === 0 ? 'may drop' : 'drops';
  warnOnce('EVICT_MISMATCH', `@CacheEvict on ${method} ${drops} nothing: ${reasons[0] ?? unknown}`);
  return true;
}

function mismatch({ args, hasInstanceKey }: Eviction, cached: KeyShapes): string | undefined {
  const { method, mostArguments = Infinity, seen } = cached;
  if (args === undefined) return undefined;
  if (hasInstanceKey !== cached.hasInstanceKey) {
    return `only one of it and ${method} has an instanceKey. Give both the same.`;
  }
  const shape = shapeOf(args);
  const fix = 'Give it a key that returns the same, or all: true.';
  if (args.findLastIndex((each) => each !== undefined) >= mostArguments) {
    return `its key is made of (${shape}), and those of ${method} of ${mostArguments} at most. ${fix}`;
  }
  if (seen.size === 0 || seen.size >= MAX_SHAPES || seen.has(shape)) return undefined;
  return `its key is made of (${shape}), and those of ${method} so far of (${[...seen].join(') or (')}). ${fix}`;
}

function shapeOf(args: readonly unknown[]): string {
  const given = args.slice(0, args.findLastIndex((each) => each !== undefined) + 1);
  return given.map((each) => typeof each).join(', ');
}
