import type { TierError } from '../support/errors.js';
import { type NodeParts, TierNode } from './tier-node.js';

/** The servers of one tier, each made when it is first used. */
export class TierNodes {
  /** The only server. In a tier with several, it runs what belongs to no one of them. */
  readonly main: TierNode;
  readonly #parts: NodeParts;
  readonly #named = new Map<string, TierNode>();
  #closed: TierError | undefined;

  constructor(parts: NodeParts) {
    this.#parts = parts;
    this.main = new TierNode('', parts);
  }

  of(key: string): TierNode {
    return this.named(this.#parts.driver.nodeOf?.(key) ?? '');
  }

  named(name: string): TierNode {
    if (name === '' || this.#closed !== undefined) return this.main;
    let node = this.#named.get(name);
    if (node === undefined) {
      this.#forgetReplaced();
      node = new TierNode(name, this.#parts);
      this.#named.set(name, node);
    }
    return node;
  }

  /** Those that hold keys now. */
  current(): TierNode[] {
    const names = this.#parts.driver.nodes?.() ?? [];
    return names.length === 0 ? [this.main] : names.map((name) => this.named(name));
  }

  all(): TierNode[] {
    return [this.main, ...this.#named.values()];
  }

  /** Whether another server has taken over the node's keys. */
  isReplaced({ name }: TierNode): boolean {
    const names = this.#parts.driver.nodes?.() ?? [];
    return name !== '' && names.length > 0 && !names.includes(name);
  }

  close(error: TierError): void {
    this.#closed = error;
    for (const { breaker, trips } of this.all()) {
      breaker.stop();
      trips.close(error);
    }
  }

  #forgetReplaced(): void {
    for (const node of this.#named.values()) {
      // One that is down stays until its probe has said that it is no longer missed.
      if (!node.breaker.open && this.isReplaced(node)) this.#named.delete(node.name);
    }
  }
}
