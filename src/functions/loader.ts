import { setImmediate as nextIteration } from 'node:timers/promises';
import type { OriginCall } from '../origin/nesting.js';
import { type Policy, WRAP_OPTIONS } from '../policy/policy.js';
import { argumentKey } from '../support/argument-key.js';
import { bindMethods } from '../support/bind-methods.js';
import { parseDuration } from '../support/duration.js';
import { atEndOfTick, startTimer } from '../support/timers.js';
import { checkCount, checkOptions, invalidArgument, invalidOption } from '../support/validate.js';
import { Batch, type BatchSource, type Group } from './batch.js';
import type { FunctionScope, OpenScope } from './host.js';
import { type IdText, textOfId } from './ids.js';
import type { Loader, LoaderId, LoaderOptions } from './options.js';
import { groupOf, keySuffix, type PickKey } from './params.js';
import { Round } from './round.js';
import { checkOptional, fixedOptions, withTags } from './shared-options.js';

const LOADER_OPTIONS = [
  ...WRAP_OPTIONS,
  'name',
  'key',
  'idOf',
  'idText',
  'maxBatchSize',
  'batchWindow',
];
const LONGEST_WINDOW = 60_000;
/** `getMany` lets the event loop go round after this many ids. */
const SLICE = 500;
/** `getMany` has at most this many ids, and this many batches, under way at once. */
const WAVE = { ids: 10_000, batches: 100 };

type AnyId = LoaderId | object;
type AnyOptions = LoaderOptions<AnyId, unknown, unknown>;

/** Each id is one `wrap`, whose load joins a batch. */
export class BatchLoader implements Loader<AnyId, unknown, unknown> {
  readonly #name: string;
  readonly #scope: FunctionScope;
  readonly #pick: PickKey | undefined;
  readonly #idText: IdText | undefined;
  readonly #tags: AnyOptions['tags'];
  readonly #window: number;
  readonly #waveSize: number;
  readonly #newRound: () => Round;
  /** The round of this tick. */
  #round: Round | undefined;
  /** Resolves when the open `batchWindow` closes. */
  #windowEnd: Promise<void> | undefined;

  constructor(open: OpenScope, fetchMany: BatchSource['fetchMany'], options: AnyOptions) {
    if (typeof fetchMany !== 'function')
      throw invalidArgument('fetchMany', fetchMany, 'a function');
    checkOptions(options, LOADER_OPTIONS, 'loader');
    const { name } = options;
    const scope = open(name, fixedOptions(options), 'loader', LOADER_OPTIONS);
    const idText = checkOptional(options.idText, 'idText');
    const source = { name, scope, fetchMany, idText, idOf: checkOptional(options.idOf, 'idOf') };
    const maxBatchSize = parseBatchSize(options.maxBatchSize ?? 1000);
    this.#name = name;
    this.#scope = scope;
    this.#pick = checkOptional(options.key, 'key');
    this.#idText = idText;
    this.#tags = options.tags;
    this.#window = parseWindow(options.batchWindow ?? 0);
    this.#waveSize = waveSize(maxBatchSize, scope.policy);
    this.#newRound = () => new Round(maxBatchSize, (group) => new Batch(source, group));
    bindMethods(this);
  }

  get(id: AnyId, params: unknown): Promise<unknown> {
    const scope = this.#scope;
    try {
      const suffix = keySuffix(params, this.#pick);
      const text = textOfId(id, this.#idText);
      const key = this.#keyOf(text, suffix);
      const hit = scope.plainHit(key, scope.policy);
      if (hit !== undefined) return Promise.resolve(hit.value);
      const group = groupOf(params, suffix, this.#pick, this.#name);
      const policy = this.#policyOf(id, params);
      const load = () => this.#load(this.#currentRound(), group, id, text, key, policy);
      return this.#window === 0 ? load() : this.#endOfWindow().then(load);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async getMany(
    given: readonly AnyId[],
    params: unknown,
  ): Promise<PromiseSettledResult<unknown>[]> {
    if (!Array.isArray(given)) throw invalidArgument('The ids', given, 'an array');
    const ids = [...given];
    const suffix = keySuffix(params, this.#pick);
    const group = groupOf(params, suffix, this.#pick, this.#name);
    const results: PromiseSettledResult<unknown>[] = [];
    while (results.length < ids.length) {
      const answers = await this.#startWave(ids, results.length, suffix, group);
      for (const answer of await Promise.all(answers)) results.push(answer);
    }
    return results;
  }

  async prime(id: AnyId, value: unknown, params: unknown): Promise<void> {
    const key = this.#keyOf(textOfId(id, this.#idText), keySuffix(params, this.#pick));
    await this.#scope.set(key, value, this.#policyOf(id, params));
  }

  async invalidate(id: AnyId, params: unknown): Promise<void> {
    await this.#scope.del(this.#keyOf(textOfId(id, this.#idText), keySuffix(params, this.#pick)));
  }

  async clear(): Promise<void> {
    await this.#scope.clear();
  }

  /** Asks for the ids from `from` on, until as many have missed the first tier as a wave holds. */
  async #startWave(ids: AnyId[], from: number, suffix: string, group: Group): Promise<Answer[]> {
    const scope = this.#scope;
    const answers: Answer[] = [];
    let round: Round | undefined;
    let release: (() => void) | undefined;
    for (let at = from, misses = 0; at < ids.length && misses < this.#waveSize; at++) {
      if (at > from && (at - from) % SLICE === 0) await nextIteration();
      const id = ids[at] as AnyId;
      try {
        const text = textOfId(id, this.#idText);
        const key = this.#keyOf(text, suffix);
        const hit = scope.plainHit(key, scope.policy);
        if (hit !== undefined) {
          answers.push(fulfilled(hit.value));
          continue;
        }
        if (round === undefined) {
          if (this.#window > 0 && from === 0) await this.#endOfWindow();
          round = this.#currentRound();
          // So that a batch that is not full waits for the next slice.
          release = round.expect();
        }
        misses++;
        const value = this.#load(round, group, id, text, key, this.#policyOf(id, group.params));
        answers.push(value.then(fulfilled, rejected));
      } catch (error) {
        answers.push(rejected(error));
      }
    }
    release?.();
    return answers;
  }

  #load(
    round: Round,
    group: Group,
    id: AnyId,
    text: string,
    key: string,
    policy: Policy,
  ): Promise<unknown> {
    const join = (_context: unknown, call: OriginCall) => round.add(group, { id, text, call });
    return this.#scope.wrap(key, join, policy, round);
  }

  #keyOf(text: string, suffix: string): string {
    return this.#scope.prefix + argumentKey([text]) + suffix;
  }

  #policyOf(id: AnyId, params: unknown): Policy {
    const tags = this.#tags;
    const { policy } = this.#scope;
    return typeof tags === 'function' ? withTags(policy, tags(id, params)) : policy;
  }

  #currentRound(): Round {
    if (this.#round === undefined) {
      this.#round = this.#newRound();
      atEndOfTick(() => {
        this.#round = undefined;
      });
    }
    return this.#round;
  }

  /** Calls wait here before their lookups, so that a window is also one read per tier. */
  #endOfWindow(): Promise<void> {
    this.#windowEnd ??= new Promise((resolve) => {
      startTimer(() => {
        this.#windowEnd = undefined;
        resolve();
      }, this.#window);
    });
    return this.#windowEnd;
  }
}

type Answer = PromiseSettledResult<unknown> | Promise<PromiseSettledResult<unknown>>;

function fulfilled(value: unknown): PromiseSettledResult<unknown> {
  return { status: 'fulfilled', value };
}

function rejected(reason: unknown): PromiseSettledResult<unknown> {
  return { status: 'rejected', reason };
}

function parseBatchSize(value: unknown): number {
  return value === Infinity ? value : checkCount(value, 'maxBatchSize');
}

function parseWindow(value: unknown): number {
  const window = parseDuration(value, 'batchWindow');
  if (window <= LONGEST_WINDOW) return window;
  throw invalidOption('batchWindow', value, 'one minute at most');
}

/** Whole batches, and no more of them than the concurrency limit has room for. */
function waveSize(maxBatchSize: number, { concurrency }: Policy): number {
  const room = concurrency ? concurrency.limit + concurrency.queue : Infinity;
  const batches = Math.min(WAVE.batches, room, Math.floor(WAVE.ids / maxBatchSize));
  return Math.max(1, batches) * maxBatchSize;
}
