import { AsyncLocalStorage } from 'node:async_hooks';

/** One call of the origin, as its limits see it. */
export interface OriginCall {
  readonly key: string;
  readonly signal: AbortSignal;
  /** True while no caller waits for it. */
  readonly background: boolean;
  /** Calls `joined` when a caller starts to wait. A later listener replaces an earlier one. */
  onJoin(joined: () => void): void;
}

/** Made by the first load under a circuit or a limit, since tracking slows every promise. */
let running: AsyncLocalStorage<LoadNode> | undefined;
const nodes = new WeakMap<OriginCall, LoadNode>();

/**
 * A load, and the loads whose loaders wait for it. A limit that held a load back until one of those
 * had ended would wait for ever, so the limits look here first.
 */
export class LoadNode {
  /** Set while a limit holds this load back. Called when one more load starts to wait for it. */
  onNewAncestor: (() => void) | undefined;
  readonly #call: OriginCall;
  readonly #parents = new Set<LoadNode>();
  readonly #children = new Set<LoadNode>();
  #ended = false;

  constructor(call: OriginCall) {
    this.#call = call;
  }

  /** Runs the loader, so that the loads which it asks for become this one's children. */
  enter<T>(load: () => T): T {
    running ??= new AsyncLocalStorage();
    return running.run(this, load);
  }

  waitFor(child: LoadNode): void {
    if (this.#ended || child.#ended || this.#children.has(child)) return;
    this.#children.add(child);
    child.#parents.add(this);
    const below = new Set([child]);
    for (const node of below) {
      node.onNewAncestor?.();
      for (const next of node.#children) below.add(next);
    }
  }

  /** The loads that wait for this one, directly or through others, nearest first. */
  ancestors(): Set<LoadNode> {
    const above = new Set<LoadNode>([this]);
    for (const node of above) {
      // Its callers have left with a stale value, so they no longer wait.
      if (node.#parents.size === 0 || node.#call.background) continue;
      for (const parent of node.#parents) above.add(parent);
    }
    above.delete(this);
    return above;
  }

  /** Work that the loader left behind, such as a timer, is on its own from now on. */
  end(): void {
    this.#ended = true;
    for (const parent of this.#parents) parent.#children.delete(this);
    for (const child of this.#children) child.#parents.delete(this);
    this.#parents.clear();
    this.#children.clear();
  }
}

export function nodeOf(call: OriginCall): LoadNode {
  let node = nodes.get(call);
  if (node === undefined) {
    node = new LoadNode(call);
    nodes.set(call, node);
  }
  return node;
}

/** Records that `call` waits for `other`, as the load of one id waits for its batch. */
export function noteWait(call: OriginCall, other: OriginCall): void {
  if (running !== undefined) nodeOf(call).waitFor(nodeOf(other));
}

/** Call this in a caller's own async context, when that caller starts to wait for `call`. */
export function noteCaller(call: OriginCall): void {
  running?.getStore()?.waitFor(nodeOf(call));
}
