import { createHash } from 'node:crypto';

const MAX_KEY_LENGTH = 250;
/** In the text protocol a space or a line break would end the key, and start a flag or a command. */
const PLAIN_KEY = /^[!-~]*$/;

/** The key on the server. `namespace` holds no `:` or `#`, so no two pairs share one. */
export function serverKey(namespace: string, key: string): string {
  const plain = `${namespace}:${key}`;
  if (plain.length <= MAX_KEY_LENGTH && PLAIN_KEY.test(key)) return plain;
  return `${namespace}#${createHash('sha256').update(key).digest('base64url')}`;
}

export function generationKey(namespace: string): string {
  return `${namespace}#generation`;
}

export function historyKey(namespace: string): string {
  return `${namespace}#history`;
}

/** Never holds an item. */
export function probeKey(namespace: string): string {
  return `${namespace}#probe`;
}

/**
 * Rendezvous hashing: a key goes to the node that scores highest for it. The order of the list does
 * not matter, and adding or removing a node moves only the keys that it wins or held.
 */
export function createPlacement<Node extends { readonly name: string }>(
  nodes: readonly Node[],
): (key: string) => Node {
  const seeded = nodes.map((node) => ({ node, seed: seedOf(node) }));
  return (key) => {
    const keyHash = seeded.length === 1 ? 0 : hash(key);
    return seeded.reduce((best, next) =>
      mix(keyHash ^ next.seed) > mix(keyHash ^ best.seed) ? next : best,
    ).node;
  };
}

/** All that placement knows of a node. */
export function seedOf({ name }: { readonly name: string }): number {
  return hash(name);
}

/** Whether `key` goes to the node with `seed` rather than to the one with `other`. */
export function outranks(seed: number, other: number, key: string): boolean {
  const keyHash = hash(key);
  return mix(keyHash ^ seed) > mix(keyHash ^ other);
}

/** 32-bit FNV-1a, then mixed. */
function hash(text: string): number {
  let state = 0x811c9dc5;
  for (let at = 0; at < text.length; at++) {
    state = Math.imul(state ^ text.charCodeAt(at), 0x01000193);
  }
  return mix(state);
}

/** MurmurHash3's finalizer: each input bit affects every output bit. */
function mix(input: number): number {
  const first = Math.imul(input ^ (input >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return (second ^ (second >>> 16)) >>> 0;
}
