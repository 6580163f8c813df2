import { outranks } from './placement.js';

/** A node that left longer ago is forgotten, and with it all that was written before it left. */
const MAX_DEPARTED = 32;

/** One version of a cluster's list of nodes. Nodes are named by their seeds. */
export interface Membership {
  readonly version: number;
  readonly members: readonly number[];
}

/**
 * What a node keeps about the changes of its cluster. With the version that each item was written
 * under, it tells whether the item's key has lived on another node since, where it may have changed.
 */
export interface History extends Membership {
  /** The version at which this record was started. */
  readonly began: number;
  /** Nothing is known of the versions before this one. */
  readonly since: number;
  /** Each node that has left, with the first version that lacked it. Oldest first. */
  readonly departed: readonly (readonly [seed: number, version: number])[];
}

export function startHistory({ version, members }: Membership): History {
  return { version, members, began: version, since: version, departed: [] };
}

/** The history of the node `own` once the later version `next` is in force. */
export function advance(past: History, next: Membership, own: number): History {
  const { version, members } = next;
  // In a version that this node missed, or that it was no part of, its keys may have been anywhere.
  if (version !== past.version + 1 || !past.members.includes(own)) {
    return { ...startHistory(next), began: past.began };
  }
  const left = past.members.filter((seed) => !members.includes(seed));
  const departed = [...past.departed, ...left.map((seed) => [seed, version] as const)];
  const forgotten = departed.splice(0, Math.max(0, departed.length - MAX_DEPARTED));
  const since = forgotten.at(-1)?.[1] ?? past.since;
  return { version, members, began: past.began, since, departed };
}

/**
 * Whether a key that belongs to the node `own` now has done so ever since the version `written`.
 * Only a node that has left can have taken it meanwhile: one that is still there would still have it.
 */
export function hasStayed(history: History, own: number, key: string, written: number): boolean {
  // A store with a fixed list of nodes writes no version.
  const from = written || history.began;
  if (from < history.since || from > history.version) return false;
  return !history.departed.some(([seed, version]) => version > from && outranks(seed, own, key));
}

export function isSame(one: Membership, other: Membership): boolean {
  return (
    one.version === other.version &&
    one.members.length === other.members.length &&
    one.members.every((seed, at) => seed === other.members[at])
  );
}

/** Undefined if it is absent or damaged. */
export function parseHistory(text: string | undefined): History | undefined {
  try {
    const { version, members, began, since, departed }: History = JSON.parse(text ?? '');
    const numbers = [version, began, since, ...members, ...departed.flat()];
    const isSound = [members, ...departed].every(Array.isArray) && numbers.every(Number.isInteger);
    return isSound ? { version, members, began, since, departed } : undefined;
  } catch {
    return undefined;
  }
}
