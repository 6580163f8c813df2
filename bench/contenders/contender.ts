export interface Setup {
  readonly contender: string;
  /** How many entries the memory tier must be able to hold. Without it there is no such tier. */
  readonly max?: number | undefined;
  /** The Redis tier. Without it there is none. */
  readonly url?: string | undefined;
  /** Whether `url` is one node of a Redis Cluster. */
  readonly isCluster?: boolean | undefined;
  /** For tierkeep, whether Redis tracks its keys. */
  readonly tracking?: boolean | undefined;
  /** For a released tierkeep, the folder that holds its build. */
  readonly build?: string | undefined;
}

/** One cache library behind the calls that the benchmarks make, each a single step away. */
export interface Contender {
  wrap<T>(key: string, load: () => Promise<T>): Promise<T>;
  get(key: string): Promise<unknown>;
  set(key: string, value: unknown): Promise<unknown>;
  del(key: string): Promise<unknown>;
  /** For a library whose `wrap` cannot take a loader that gives `undefined`. */
  wrapMissing?(key: string, load: () => Promise<undefined>): Promise<unknown>;
  /** Only where it is atomic. */
  increment?(key: string): Promise<unknown>;
}

/** A library's set-ups, by the part of the name after the slash. */
export type Setups = Record<string, (setup: Setup) => Contender | Promise<Contender>>;

/** Longer than any run, so that every entry has an expiry to check and none reaches it. */
export const TTL = 3_600_000;

/** tierkeep's default `storeTimeout`, which a peer that has such a setting is given too. */
export const STORE_TIMEOUT = 500;
