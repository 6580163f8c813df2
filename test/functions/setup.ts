import { expect, vi } from 'vitest';
import { deferred } from '../support/async.js';

export const range = (length: number, from = 0) => Array.from({ length }, (_, at) => from + at);

export const rowsOf = (ids) => ids.map((id) => ({ id }));

/** A `fetchMany` that has a row for each id. */
export const echo = () => vi.fn(async (ids, _params?, _context?) => rowsOf(ids));

export const batchesOf = (fetchMany) => fetchMany.mock.calls.map(([ids]) => ids);

/** A function whose calls stay open until the test settles them. */
export function held() {
  const calls = [];
  const fn = (...args) => {
    const call = { ...deferred<unknown>(), args };
    calls.push(call);
    return call.promise;
  };
  return { fn, calls };
}

export function coded(code: string, text = '') {
  return expect.objectContaining({ code, message: expect.stringContaining(text) });
}
