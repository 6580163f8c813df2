import { describe, expect, it, vi } from 'vitest';
import { createCache, createRateLimiter, MemoryCache } from '../../src/index.js';
import { coded, rowsOf } from './setup.js';

const inLocale = (ids, { locale }) => ids.map((id) => ({ id, locale }));

describe('an object that changes before its load, with the key option', () => {
  it('leaves no result of memoize under its old key', async () => {
    const key = ({ locale }) => locale;
    const greet = createCache().memoize(key, { name: 'greet', key });
    const params = { locale: 'en' };
    const pending = greet(params);
    params.locale = 'de';
    await pending;
    expect(await greet({ locale: 'en' })).toBe('en');
  });

  it('fails its batch, and leaves no row under its old key', async () => {
    const rows = createCache().loader(inLocale, { name: 'row', key: ({ locale }) => locale });
    const params = { locale: 'en' };
    const pending = rows.get(1, params);
    params.locale = 'de';
    await expect(pending).rejects.toEqual(coded('INVALID_ARGUMENT', 'changed'));
    expect(await rows.get(1, { locale: 'en' })).toEqual({ id: 1, locale: 'en' });
  });

  it('is loaded and stored if the change is outside the key', async () => {
    const fetchMany = vi.fn(inLocale);
    const rows = createCache().loader(fetchMany, { name: 'row', key: ({ locale }) => locale });
    const params = { locale: 'en', calls: 0 };
    const pending = rows.get(1, params);
    params.calls++;
    expect(await pending).toEqual(await rows.get(1, params));
    expect(fetchMany).toHaveBeenCalledTimes(1);
  });
});

it('fails no call whose key function reads a clock', async () => {
  let clock = 0;
  const key = () => clock++;
  const cache = createCache();
  expect(await cache.memoize(() => 1, { name: 'one', key })({})).toBe(1);
  expect(await cache.loader(rowsOf, { name: 'row', key }).get(1, {})).toEqual({ id: 1 });
});

const limiter = createRateLimiter({ limit: 1, window: '1s' });
const FORMS = {
  memoize: (options) => createCache().memoize(rowsOf, { name: 'row', ...options }),
  loader: (options) => createCache().loader(rowsOf, { name: 'row', ...options }),
  MemoryCache: (options) => new MemoryCache().memoize(rowsOf, options),
  'limiter.wrap': (options) => limiter.wrap(rowsOf, options),
};

it.each([
  ['memoize', 'key'],
  ['memoize', 'instanceKey'],
  ['memoize', 'tags'],
  ['loader', 'key'],
  ['loader', 'idOf'],
  ['loader', 'tags'],
  ['MemoryCache', 'key'],
  ['limiter.wrap', 'key'],
])('%s refuses an async %s where it is given', (form, option) => {
  const make = () => FORMS[form]({ [option]: async () => [] });
  expect(make).toThrow(coded('INVALID_OPTION', `${option} must return at once`));
});

it('limiter.wrap refuses a bad key or cost before the first call', () => {
  expect(() => FORMS['limiter.wrap']({ key: {} })).toThrow(coded('INVALID_KEY'));
  expect(() => FORMS['limiter.wrap']({ cost: -1 })).toThrow(coded('INVALID_OPTION', 'cost'));
});
