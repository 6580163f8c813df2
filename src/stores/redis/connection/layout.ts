import type { Address } from './client.js';

type Member = [host: string | null, port: number];
type Range = [first: number, last: number, primary: Member, ...replicas: Member[]];

const SLOTS = 16_384;

/** Which primary of a cluster holds which slots. Nodes are named `host:port`. */
export class Layout {
  readonly primaries: string[] = [];
  /** The primaries and their replicas. */
  readonly members: readonly string[];
  readonly #owners = new Array<string>(SLOTS).fill('');

  /** `ranges` is the reply to CLUSTER SLOTS from the node at `source`. */
  constructor(ranges: readonly unknown[], source: string) {
    const members = new Set<string>();
    for (const [first, last, ...nodes] of ranges as Range[]) {
      const names = nodes.map(([host, port]) => nodeName(host, port, source));
      this.assign(first, last, names[0] ?? '');
      for (const name of names) members.add(name);
    }
    this.members = [...members];
  }

  /** '' if no node serves the slot. */
  ownerOf(slot: number): string {
    return this.#owners[slot] ?? '';
  }

  slotAt(address: string): number | undefined {
    const slot = this.#owners.indexOf(address);
    return slot < 0 ? undefined : slot;
  }

  assign(first: number, last: number, address: string): void {
    this.#owners.fill(address, first, last + 1);
    if (!this.primaries.includes(address)) this.primaries.push(address);
  }
}

/** A node that gives no host means the one by which it was reached. */
export function nodeName(host: string | null, port: number, source: string): string {
  return `${host && host !== '?' ? host : parseAddress(source).host}:${port}`;
}

export function parseAddress(address: string): Address {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}
