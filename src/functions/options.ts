import type { WrapOptions } from '../policy/options.js';
import type { Duration } from '../support/duration.js';
import type { NoInference } from '../support/types.js';

interface FunctionOptions<Value> extends Omit<WrapOptions<Value>, 'tags' | 'raw'> {
  /** The namespace of the results. Functions with the same name share them, in every process. */
  name: string;
}

export interface MemoizeOptions<This = unknown, Args extends unknown[] = unknown[], Value = unknown>
  extends FunctionOptions<Value> {
  /** Returns what identifies a call: any value that could be an argument. Default: all arguments. */
  key?: ((this: This, ...args: Args) => unknown) | undefined;
  /** Returns what identifies `this`. Objects with equal answers share results. Default: `this` is not in the key. */
  instanceKey?: ((instance: This) => unknown) | undefined;
  /** Lets the function call `loadContext()`. It turns on async context tracking. Default: false. */
  context?: boolean | undefined;
  /** Names by which `invalidateTags` can drop a result, or a function from the arguments to them. */
  tags?: readonly string[] | ((this: This, ...args: Args) => readonly string[]) | undefined;
}

/** Acts on the cached results of one function. */
export interface CacheControls<Args extends unknown[], Value, Answer = Value> {
  /** Drops the result for these arguments. A call that is running does not store its own. */
  invalidate(...args: Args): Promise<void>;
  /** Calls the function even if there is a result, and stores the new one. */
  refresh(...args: Args): Promise<Answer>;
  /** Stores `value` as the result for these arguments. */
  prime(value: Value, ...args: Args): Promise<void>;
  /** Drops all results of the function, for every instance. */
  clear(): Promise<void>;
}

export interface Memoized<This, Args extends unknown[], Value, Answer = Value>
  extends CacheControls<Args, Value, Answer> {
  (this: This, ...args: Args): Promise<Answer>;
}

/** Ids are compared as text: `7`, `7n` and `'7'` are the same id. */
export type LoaderId = string | number | bigint;

/** What `fetchMany` is told besides the ids and params. */
export interface BatchContext {
  /** Aborted once the load of every id has timed out, or has been stopped by `disconnect()`. */
  readonly signal: AbortSignal;
  /** True if the batch holds only refreshes, for which no caller waits. */
  readonly background: boolean;
}

/** Rows in any order, or values by id. An Error in place of a value fails that id alone. */
export type BatchResult<Value, Id = LoaderId> =
  | readonly (Value | Error | null | undefined)[]
  | ReadonlyMap<LoaderId | Id, Value | Error | undefined>
  | Readonly<Record<string, Value | Error | undefined>>;

export type FetchMany<Id, Value, Params> = (
  ids: Id[],
  params: Params,
  context: BatchContext,
) => BatchResult<Value, NoInference<Id>> | PromiseLike<BatchResult<Value, NoInference<Id>>>;

export interface LoaderOptions<Id = LoaderId, Value = unknown, Params = void>
  extends FunctionOptions<Value> {
  /** The most ids in one call of `fetchMany`. Default: 1,000. */
  maxBatchSize?: number | undefined;
  /** How long the first miss waits for others. Default: 0, until the end of the tick. */
  batchWindow?: Duration | undefined;
  /** The id of a row, when `fetchMany` returns an array. Default: `row.id`. */
  idOf?: ((row: Value) => LoaderId | Id) | undefined;
  /** The text of an id that is an object, such as `(id) => id.toHexString()`. Default: such ids are refused. */
  idText?: ((id: Exclude<Id, LoaderId>) => LoaderId) | undefined;
  /** Returns the part of the params that shapes the cache key. Default: all of them. */
  key?: ((params: Params) => unknown) | undefined;
  /** Names by which `invalidateTags` can drop a value, or a function from its id and params to them. */
  tags?: readonly string[] | ((id: Id, params: Params) => readonly string[]) | undefined;
}

type ParamsArgument<Params> = undefined extends Params ? [params?: Params] : [params: Params];

/** Reads values by id, and fetches the misses in batches. Methods work when destructured. */
export interface Loader<Id, Value, Params = void, Answer = Value | undefined> {
  /** The value, or undefined if `fetchMany` has none for the id. */
  get(id: Id, ...params: ParamsArgument<Params>): Promise<Answer>;
  /** A settled result for each id, in the order of `ids`. */
  getMany(
    ids: readonly Id[],
    ...params: ParamsArgument<Params>
  ): Promise<PromiseSettledResult<Answer>[]>;
  /** Stores `value` for the id. */
  prime(id: Id, value: Value, ...params: ParamsArgument<Params>): Promise<void>;
  /** Drops the value for this id and these params. A batch that is running does not store its own. */
  invalidate(id: Id, ...params: ParamsArgument<Params>): Promise<void>;
  /** Drops all values of the loader. */
  clear(): Promise<void>;
}
