import { debuglog } from 'node:util';
import type { Emitter } from '../support/emitter.js';
import { reasonOf } from '../support/errors.js';
import { toLine } from '../support/warnings.js';
import { type CacheEvents, EVENT_NAMES } from './events.js';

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
