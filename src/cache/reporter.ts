import { debuglog } from 'node:util';
import type { Emitter } from '../support/emitter.js';
import { reasonOf, show, ValueError } from '../support/errors.js';
import { type Logger, type LogLevel, log } from '../support/logger.js';
import { Causes, causeOf, toLine, warnOfFailure, warnOnce } from '../support/warnings.js';
import { type CacheEvents, EVENT_NAMES } from './events.js';

/** The failures that no caller hears of, and what each means for the application. */
const EFFECTS = {
  tier: 'The cache goes on without that tier where it fails, so other processes may keep old values.',
  bus: "Processes may miss each other's writes, and keep old values in memory.",
  value: 'The caller got the value, but it was not cached, so every call loads it again.',
};
const HOW_TO_LISTEN =
  "This is shown once. To see more, give createCache a logger or listen with cache.on('error').";

const IGNORED_OPTIONS = {
  namespace:
    'createCache ignores the option namespace, so caches on one store share their keys. Give it to the store, as in redisStore(url, { namespace }), or use cache.namespace(name).',
  max: 'createCache ignores the option max. To bound the memory tier, pass stores: [memoryStore({ max })].',
};

/** Tells a person what goes wrong in a cache: through its logger, or else in a process warning. */
export class Reporter {
  readonly #logger: Logger | undefined;
  readonly #prefix: string;
  /** Forgotten at each recovery, so that the log of the next outage is whole. */
  readonly #logged = new Causes();
  #latest: unknown;

  /** `name` is the `cacheId`, if the user gave one. */
  constructor(events: Emitter<CacheEvents>, logger: Logger | undefined, name: string | undefined) {
    this.#logger = logger;
    this.#prefix = name === undefined ? 'tierkeep:' : `tierkeep (${name}):`;
    if (logger !== undefined) this.#logStateChanges(events);
  }

  /** `heard` says whether the application listens for this failure. */
  failed(part: keyof typeof EFFECTS, error: unknown, heard: boolean, key?: string): void {
    // While a tier is out of use, every call brings the same error.
    if (error === this.#latest || (heard && this.#logger === undefined)) return;
    this.#latest = error;
    // Only a fault of one value is mended by knowing its key.
    const where =
      key !== undefined && error instanceof ValueError ? `The key is ${show(key)}. ` : '';
    if (this.#logger === undefined) {
      warnOfFailure(error, `${where}${EFFECTS[part]} ${HOW_TO_LISTEN}`);
      return;
    }
    const { code, message } = causeOf(error);
    if (this.#logged.isNew(code, message)) this.#log('warn', `${message} ${where}`.trim());
  }

  #logStateChanges(events: Emitter<CacheEvents>): void {
    events.on('tierDown', (event) => this.#down(`${nameOf(event)} is down.`, event.error));
    events.on('tierUp', (event) => this.#up(`${nameOf(event)} is up again.`));
    events.on('busDown', ({ error }) => this.#down(`The bus is down. ${EFFECTS.bus}`, error));
    events.on('busUp', () => this.#up('The bus is up again. The local tiers were emptied.'));
    events.on('overflow', (event) => {
      const option = event.queue === 'writes' ? 'maxPendingWrites' : 'maxRepairs';
      const message = `${nameOf(event)} has passed ${option}.`;
      if (this.#logged.isNew('OVERFLOW', message)) this.#log('warn', message);
    });
    events.on('circuit', ({ name, state }) => {
      const circuit = name === '' ? "The loaders' circuit" : `The circuit ${show(name)}`;
      if (state === 'open') this.#log('warn', `${circuit} is open, so its loads fail at once.`);
      if (state === 'closed') this.#log('info', `${circuit} is closed, so its loads run again.`);
    });
  }

  #down(change: string, error: Error): void {
    const { code, message } = causeOf(error);
    this.#logged.isNew(code, message);
    this.#log('error', `${change} ${message}`);
  }

  #up(change: string): void {
    this.#logged.clear();
    this.#latest = undefined;
    this.#log('info', change);
  }

  #log(level: LogLevel, message: string): void {
    if (this.#logger !== undefined) log(this.#logger, level, `${this.#prefix} ${message}`);
  }
}

/** cache-manager accepts these options and ignores them, so a program that has them must still run. */
export function warnOfIgnoredOptions(options: object, logger: Logger | undefined): void {
  for (const [name, message] of Object.entries(IGNORED_OPTIONS)) {
    if (((options as Record<string, unknown>)[name] ?? '') === '') continue;
    if (logger === undefined) warnOnce('IGNORED_OPTION', message);
    else log(logger, 'warn', `tierkeep: ${message}`);
  }
}

export function warnOfIgnoredStore(): void {
  warnOnce(
    'IGNORED_OPTION',
    'createCache was given a store in place of its options. As in cache-manager 7, the store is not used, and values are kept in memory.',
    'To use it, pass { stores: [store] }. A store for cache-manager 5 goes in new Keyv({ store: new KeyvAdapter(store) }) first.',
  );
}

function nameOf({ store, node }: { store: string; node?: string }): string {
  return node === undefined ? `The tier ${store}` : `The node ${node} of the tier ${store}`;
}

const debug = debuglog('tierkeep');
const KEYS_SHOWN = 10;

export type Trace = (name: keyof CacheEvents, payload: unknown) => void;

/**
 * With `NODE_DEBUG=tierkeep`, prints every event, and returns the function that prints. It does not
 * listen to `error`, because that would count as the application's listening.
 */
export function startTrace(events: Emitter<CacheEvents>, cacheName?: string): Trace | undefined {
  if (!debug.enabled) return undefined;
  const head = cacheName === undefined ? [] : [`(${cacheName})`];
  const trace: Trace = (name, payload) =>
    debug('%s', toLine([...head, name, ...fieldsOf(payload)].join(' ')));
  for (const name of EVENT_NAMES) {
    if (name !== 'error') events.on(name, (payload) => trace(name, payload));
  }
  return trace;
}

/** Values are left out: they may be large, or private. */
function fieldsOf(payload: unknown): string[] {
  const fields = payload instanceof Error ? { error: payload } : (payload ?? {});
  return Object.entries(fields).flatMap(([name, value]) => {
    if (value === undefined || name === 'value' || name === 'values') return [];
    if (name === 'error') return `error=${format(reasonOf(value))}`;
    if (name === 'list') return `keys=${format(value.map((item: { key: string }) => item.key))}`;
    return `${name}=${format(value)}`;
  });
}

function format(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'number') return String(Math.round(value * 10) / 10);
  if (!Array.isArray(value)) return typeof value === 'object' ? '{...}' : String(value);
  const more = value.length > KEYS_SHOWN ? [`and ${value.length - KEYS_SHOWN} more`] : [];
  return `[${[...value.slice(0, KEYS_SHOWN).map(format), ...more].join(', ')}]`;
}
