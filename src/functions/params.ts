import { argumentKey } from '../support/argument-key.js';
import type { Group } from './batch.js';
import { isObject } from './receiver.js';
import { isPlainObject } from './results.js';
import { changedAfterCall } from './shared-options.js';

export type PickKey = (params: unknown) => unknown;

const identities = new WeakMap<object, number>();
let issued = 0;

/** What the params add to the key of each id. */
export function keySuffix(params: unknown, pick: PickKey | undefined): string {
  const shaping = pick && params !== undefined ? pick(params) : params;
  return shaping === undefined ? '' : `,${argumentKey([shaping])}`;
}

/**
 * Params that are left out of the key still divide the batches: no id is fetched with the access
 * token or the transaction of a call that did not ask for it.
 */
export function groupOf(
  params: unknown,
  suffix: string,
  pick: PickKey | undefined,
  name: string,
): Group {
  const content = pick && fingerprint(params);
  return {
    id: pick ? `${suffix} ${content}` : suffix,
    params,
    check() {
      // `key` may read more than the params, so its answer alone does not show that they changed.
      if (pick && fingerprint(params) === content) return;
      if (keySuffix(params, pick) !== suffix) throw changedAfterCall('params', name);
    },
  };
}

function fingerprint(params: unknown): string {
  if (!isPlainObject(params) || Object.getOwnPropertySymbols(params).length > 0) {
    return contentOrIdentity(params);
  }
  const names = Object.getOwnPropertyNames(params).sort();
  return JSON.stringify(names.map((name) => [name, contentOrIdentity(params[name])]));
}

function contentOrIdentity(value: unknown): string {
  if (isObject(value) && identities.has(value)) return `@${identities.get(value)}`;
  try {
    return argumentKey([value]);
  } catch {
    // Its content cannot be compared, so an object equals only itself, and a symbol nothing.
    issued++;
    if (isObject(value)) identities.set(value, issued);
    return `@${issued}`;
  }
}
