import type { CircuitSettings } from '../policy/policy.js';
import { startTimer, unref } from '../support/timers.js';
import type { LoadNode } from './nesting.js';

export type CircuitState = 'open' | 'half-open' | 'closed';

/** Other loads wait for a trial this long, or for `halfOpenAfter` if that is longer. */
const MIN_TRIAL_WAIT = 1000;

interface Trial {
  readonly node: LoadNode;
  readonly timer: NodeJS.Timeout;
  /** Wakes each load that waits for the outcome. */
  readonly waiting: Set<() => void>;
}

/** Refuses loads while an origin keeps failing, and now and then lets one through as a trial. */
export class Circuit {
  readonly #settings: CircuitSettings;
  readonly #changed: (state: CircuitState) => void;
  #failures = 0;
  /** Undefined while the circuit is closed. */
  #openedAt: number | undefined;
  #trial: Trial | undefined;

  constructor(settings: CircuitSettings, changed: (state: CircuitState) => void) {
    this.#settings = settings;
    this.#changed = changed;
  }

  /** Resolves as `load` does. While the circuit is open, rejects with `refusal()` instead. */
  async run<T>(node: LoadNode, load: () => Promise<T>, refusal: () => Error): Promise<T> {
    for (let trial = this.#trial; trial !== undefined; trial = this.#trial) {
      // The trial waits for this load, so it is part of the trial, whose outcome decides.
      if (node.ancestors().has(trial.node)) return load();
      const { waiting, timer } = trial;
      // A caller waits for this timer now, so it must keep the process alive.
      timer.ref?.();
      await new Promise<void>((wake) => {
        waiting.add(wake);
        node.onNewAncestor = wake;
      });
      node.onNewAncestor = undefined;
      // It does not wait for a second trial, however soon one may start.
      if (this.#trial !== trial && this.#openedAt !== undefined) throw refusal();
    }
    if (this.#openedAt === undefined) return this.#countFailures(load);
    const openFor = Date.now() - this.#openedAt;
    // A clock that was set back must not keep the circuit open.
    if (openFor >= 0 && openFor < this.#settings.halfOpenAfter) throw refusal();
    return this.#runTrial(node, load);
  }

  async #countFailures<T>(load: () => Promise<T>): Promise<T> {
    try {
      const result = await load();
      this.#failures = 0;
      return result;
    } catch (error) {
      const tripped = ++this.#failures >= this.#settings.threshold;
      if (tripped && this.#openedAt === undefined) this.#become('open');
      throw error;
    }
  }

  /** A trial that takes too long opens the circuit again, and still closes it if it succeeds. */
  async #runTrial<T>(node: LoadNode, load: () => Promise<T>): Promise<T> {
    const wait = Math.max(this.#settings.halfOpenAfter, MIN_TRIAL_WAIT);
    const timer = unref(startTimer(() => this.#become('open'), wait));
    const trial = { node, timer, waiting: new Set<() => void>() };
    this.#trial = trial;
    this.#changed('half-open');
    try {
      const result = await load();
      if (this.#openedAt !== undefined) this.#become('closed');
      return result;
    } catch (error) {
      if (this.#trial === trial) this.#become('open');
      throw error;
    }
  }

  #become(state: 'open' | 'closed'): void {
    const trial = this.#trial;
    this.#trial = undefined;
    this.#failures = 0;
    this.#openedAt = state === 'open' ? Date.now() : undefined;
    clearTimeout(trial?.timer);
    for (const wake of trial?.waiting ?? []) wake();
    this.#changed(state);
  }
}
