import { type Deferred, deferred } from './async.js';
import { Keyv } from './keyv.js';

type Method = 'get' | 'set' | 'delete' | 'clear';

/** One call to the store, held until the test lets it go. */
export interface Gate {
  /** Resolves once the call has been made. */
  reached: Promise<void>;
  open(): void;
}

/**
 * A remote store whose calls a test can hold, fail or freeze. A held read has its value already,
 * like a slow reply, and a held write has not been applied yet, like a slow request.
 */
export function gatedStore() {
  const data = new Map<string, unknown>();
  const calls: string[] = [];
  const gates: { method: Method; reached: Deferred<void>; opened: Deferred<void> }[] = [];
  const failing = new Set<Method>();
  let frozen: Deferred<void> | undefined;

  async function pass(method: Method, key = ''): Promise<void> {
    calls.push(`${method} ${key}`.trim());
    const at = gates.findIndex((gate) => gate.method === method);
    const [gate] = at < 0 ? [] : gates.splice(at, 1);
    gate?.reached.resolve();
    await gate?.opened.promise;
    await frozen?.promise;
    if (failing.has(method)) throw new Error(`${method} failed`);
  }

  const adapter = {
    opts: {},
    async get(key: string) {
      const value = data.get(key);
      await pass('get', key);
      return value;
    },
    async set(key: string, value: unknown) {
      await pass('set', key);
      data.set(key, value);
      return true;
    },
    async delete(key: string) {
      await pass('delete', key);
      return data.delete(key);
    },
    async clear() {
      await pass('clear');
      data.clear();
    },
  };
  const keyv = new Keyv({ store: adapter, useKeyPrefix: false });
  // Keyv 6 throws what it would otherwise emit.
  keyv.on('error', () => {});

  return {
    keyv,
    /** Every call so far, such as `set k`. */
    calls,
    /** What the store holds, without a call. */
    peek(key: string): unknown {
      const text = data.get(key);
      return typeof text === 'string' ? JSON.parse(text).value : undefined;
    },
    /** Holds the next call of `method`. */
    hold(method: Method): Gate {
      const gate = { method, reached: deferred(), opened: deferred() };
      gates.push(gate);
      return { reached: gate.reached.promise, open: () => gate.opened.resolve() };
    },
    fail(...methods: Method[]): void {
      for (const method of methods.length > 0 ? methods : ALL) failing.add(method);
    },
    freeze(): void {
      frozen ??= deferred();
    },
    restore(): void {
      failing.clear();
      frozen?.resolve();
      frozen = undefined;
    },
  };
}

const ALL: Method[] = ['get', 'set', 'delete', 'clear'];
