import { ArgumentError, show } from '../../support/errors.js';
import { invalidOption } from '../../support/validate.js';
import { RESERVED_PREFIX } from '../../tier/keys.js';
import type { KeyPattern } from '../../tier/pattern.js';
import { slotsAfter, TAG_LENGTH, tagFor } from './slots.js';

/** What @keyv/redis puts between a namespace and a key. */
export const SEPARATOR = '::';
const LEASE_PREFIX = `${RESERVED_PREFIX}lease:`;
/** The first brace is never closed, or is closed at once. Redis then ignores later hash tags. */
const SPOILS_HASH_TAGS = /^[^{]*\{(\}|[^}]*$)/;

/** The names of one namespace's keys and channel in Redis. */
export class Keyspace {
  readonly namespace: string;
  readonly prefix: string;
  /** Its length in bytes, as a script's argument. */
  readonly prefixBytes: string;
  /** The cluster slot of a key of this namespace. */
  readonly slotOf: (key: string) => number;
  /** A lease is named `leaseHead`, a hash tag, `#leaseTail` and its key. */
  readonly leaseHead: string;
  readonly #leaseTail: string;

  constructor(namespace: unknown) {
    this.namespace = checkNamespace(namespace);
    this.prefix = this.namespace && this.namespace + SEPARATOR;
    this.prefixBytes = `${Buffer.byteLength(this.prefix)}`;
    this.slotOf = slotsAfter(this.prefix);
    const inside = !SPOILS_HASH_TAGS.test(this.prefix);
    this.leaseHead = inside ? `${this.prefix}${LEASE_PREFIX}{` : `${LEASE_PREFIX}{`;
    this.#leaseTail = inside ? '}' : `}${this.prefix}`;
  }

  fullKey(key: string): string {
    return this.prefix + key;
  }

  keyOf(fullKey: string): string {
    return fullKey.slice(this.prefix.length);
  }

  /** In the slot of its key. The name is the same outside a cluster, so no process needs to know. */
  leaseKey(key: string): string {
    return this.leaseIn(this.slotOf(key), key);
  }

  leaseIn(slot: number, key: string): string {
    return this.leaseHead + tagFor(slot) + this.#leaseTail + key;
  }

  keyOfLease(leaseKey: string): string {
    return leaseKey.slice(leaseKey.indexOf('}', this.leaseHead.length) + this.#leaseTail.length);
  }

  /** Redis filters by the first piece only: its matcher backtracks on more. Check the rest here. */
  entryGlob(pattern: KeyPattern): string {
    return `${escapeGlob(this.prefix + (pattern[0] ?? ''))}*`;
  }

  leaseGlob(pattern: KeyPattern): string {
    const anyTag = '?'.repeat(TAG_LENGTH);
    return `${escapeGlob(this.leaseHead)}${anyTag}${escapeGlob(this.#leaseTail + (pattern[0] ?? ''))}*`;
  }

  /** Channels are shared by all of a server's databases, so the name holds the number. */
  channel(database: number): string {
    return `tierkeep:${database}:${this.namespace}`;
  }
}

function escapeGlob(text: string): string {
  return text.replace(/[\\*?[\]]/g, '\\$&');
}

function checkNamespace(namespace: unknown): string {
  if (typeof namespace !== 'string' || !namespace.isWellFormed()) {
    throw invalidOption('namespace', namespace, 'a well-formed string');
  }
  // The key "b::k" in "a" and the key "k" in "a::b" would be one Redis key.
  if (`${namespace}:`.includes(SEPARATOR)) {
    throw new ArgumentError(
      'INVALID_OPTION',
      `The namespace ${show(namespace)} would share keys with a shorter one. ` +
        'Give a name that holds no "::" and does not end in ":".',
    );
  }
  if (`${namespace}:`.startsWith(RESERVED_PREFIX)) {
    throw invalidOption('namespace', namespace, `a name other than "${RESERVED_PREFIX}..."`);
  }
  return namespace;
}
