/** For each key, a promise that resolves once all the work added so far has ended. */
class Backlog {
  readonly #tails = new Map<string, Promise<void>>();

  of(key: string): Promise<void> | undefined {
    return this.#tails.size === 0 ? undefined : this.#tails.get(key);
  }

  add(key: string, work: Promise<unknown>): void {
    const tail = Promise.allSettled([this.#tails.get(key), work]).then(() => {
      if (this.#tails.get(key) === tail) this.#tails.delete(key);
    });
    this.#tails.set(key, tail);
  }
}

/**
 * Keeps a key's atomic updates in call order with its other writes. An update depends on what came
 * before it, so unlike a set it cannot be dropped when it is overtaken: someone has to wait.
 *
 * A call takes its place after its `before` hooks, so that a hook can use the key without deadlock.
 */
export class UpdateOrder {
  /** Writes and updates that have not been handed to the tiers yet. */
  readonly #unsent = new Backlog();
  readonly #updates = new Backlog();

  /** Whether a set or a delete of `key` must go through `write`. */
  isUpdating(key: string): boolean {
    return this.#updates.of(key) !== undefined;
  }

  /** Resolves once no earlier call on `key` is left that could oust a load begun then. */
  cleared(key: string): Promise<unknown> | undefined {
    const [unsent, updates] = [this.#unsent.of(key), this.#updates.of(key)];
    return unsent || updates ? Promise.all([unsent, updates]) : undefined;
  }

  /** Calls `send` once `ready` has resolved and the earlier updates of `keys` have ended. */
  write<T>(keys: string[], ready: T | Promise<T>, send: (ready: T) => unknown): Promise<unknown> {
    const earlier = Promise.all(keys.map((key) => this.#updates.of(key)));
    return this.#sendLater(keys, earlier, ready, send);
  }

  /** Calls `send` once `ready` has resolved and the earlier calls on `key` have been sent. */
  update(
    key: string,
    ready: Promise<unknown> | undefined,
    send: () => Promise<void>,
  ): Promise<unknown> {
    const earlier = this.#unsent.of(key);
    const ended = earlier || ready ? this.#sendLater([key], earlier, ready, send) : send();
    this.#updates.add(key, ended);
    return ended;
  }

  #sendLater<T>(
    keys: string[],
    earlier: Promise<unknown> | undefined,
    ready: T | Promise<T>,
    send: (ready: T) => unknown,
  ): Promise<unknown> {
    // Boxed, so that `sent` does not wait for the tiers to answer.
    const sent = Promise.all([ready, earlier]).then(([value]) => ({ answer: send(value) }));
    for (const key of keys) this.#unsent.add(key, sent);
    return sent.then(({ answer }) => answer);
  }
}
