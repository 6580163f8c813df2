import fc from 'fast-check';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { clientKey } from '../../../src/integrations/http/client-key.js';
import { quoted } from '../../../src/integrations/http/fields.js';
import { boundedKey } from '../../../src/integrations/http/keys.js';
import { rateLimitHeaders } from '../../../src/integrations/http/rate-limit-headers.js';
import { requestBar, responseBar, variantOf } from '../../../src/integrations/http/sharing.js';

const SEEDED = { seed: 7, numRuns: 300 };

describe('clientKey', () => {
  it.each([
    ['203.0.113.7', '203.0.113.7'],
    ['203.0.113.7:443', '203.0.113.7'],
    ['::ffff:203.0.113.7', '203.0.113.7'],
    ['[::FFFF:cb00:7107]:80', '203.0.113.7'],
    ['2001:DB8:0:1ff::1', '2001:db8:0:100::/56'],
    ['[2001:db8:0:100:1:2:3:4]:443', '2001:db8:0:100::/56'],
    ['fe80::1%eth0', 'fe80::/56'],
    ['256.0.0.1', 'unknown'],
    ['localhost', 'unknown'],
    ['', 'unknown'],
    [undefined, 'unknown'],
  ])('reads %j as %s', (address, key) => {
    expect(clientKey(address)).toBe(key);
  });

  it('takes another prefix length', () => {
    expect(clientKey('2001:db8:0:1ff::1', 64)).toBe('2001:db8:0:1ff::/64');
  });

  it('gives a short key for any text', () => {
    const noise = fc.string({ unit: fc.constantFrom(...'0f1:.[]%x/', '::', 'ffff') });
    const property = fc.property(fc.oneof(noise, fc.ipV6(), fc.ipV4Extended()), (address) => {
      expect(clientKey(address)).toMatch(/^(unknown|[\d.]{7,15}|[\da-f:]+\/56)$/);
    });
    fc.assert(property, SEEDED);
  });
});

describe('rateLimitHeaders', () => {
  afterEach(() => vi.useRealTimers());
  const ALL = ['ietf', 'draft-7', 'legacy'];

  function headersFor(style, name, remaining, earlier = {}, more = {}) {
    vi.useFakeTimers({ now: 1_000_000 });
    const result = { allowed: true, limit: 9, remaining, resetAt: 1_001_500, rule: name, ...more };
    const rules = [{ name, limit: 9, window: 500 }];
    return { ...earlier, ...rateLimitHeaders(result, rules, [style], (each) => earlier[each]) };
  }

  it('rounds times up to whole seconds', () => {
    expect(ALL.map((style) => headersFor(style, 'api', 3))).toEqual([
      { RateLimit: '"api";r=3;t=2', 'RateLimit-Policy': '"api";q=9;w=1' },
      { RateLimit: 'limit=9, remaining=3, reset=2', 'RateLimit-Policy': '9;w=1' },
      { 'X-RateLimit-Limit': '9', 'X-RateLimit-Remaining': '3', 'X-RateLimit-Reset': '1002' },
    ]);
  });

  it('lists two limiters in the current draft, and otherwise keeps the tighter', () => {
    const both = (style, left) => headersFor(style, 'b', left, headersFor(style, 'a', 3));
    expect(both('ietf', 5).RateLimit).toBe('"a";r=3;t=2, "b";r=5;t=2');
    for (const style of ['draft-7', 'legacy']) {
      expect(both(style, 5)).toEqual(headersFor(style, 'a', 3));
      expect(both(style, 1)).toEqual(headersFor(style, 'b', 1));
    }
  });

  it('sends no Retry-After for a refusal that has no end', () => {
    const headers = headersFor('ietf', 'a', 0, {}, { allowed: false, retryAfter: Infinity });
    expect(headers).not.toHaveProperty('Retry-After');
    expect(headers.RateLimit).toMatch(/;t=\d{1,15}$/);
  });

  it('quotes any name as a structured field string', () => {
    expect(quoted('a"b\\é\r\n')).toBe('"a\\"b\\\\%C3%A9%0D%0A"');
    const property = fc.property(fc.string({ unit: 'binary' }), (name) => {
      expect(quoted(name)).toMatch(/^"([ !#-[\]-~]|\\["\\])*"$/);
    });
    fc.assert(property, SEEDED);
  });
});

describe('sharing', () => {
  it('bars a WebSocket handshake, even on a public route', () => {
    expect(requestBar('GET', { upgrade: 'WebSocket' }, { ownKey: true, isPublic: true })).toBe(
      'upgrade',
    );
  });

  it.each([
    [{ 'cache-control': ['max-age=1', 'NO-STORE'] }, 'no-store'],
    [{ 'cache-control': 'private="x-user"' }, 'private'],
    [{ 'cache-control': 'public, x-private' }, undefined],
    [{ 'content-type': 'multipart/x-mixed-replace; boundary=a' }, 'stream'],
  ])('judges a response with %j', (headers, bar) => {
    expect(responseBar(headers)).toBe(bar);
  });

  it('tells variants apart however their values run together', () => {
    const requests = [{ a: '1,2' }, { a: '1', b: '2' }, { b: '1,2' }, { a: '' }, {}];
    const variants = requests.map((headers) => variantOf(['a', 'b', 'constructor'], headers));
    expect(new Set(variants).size).toBe(requests.length);
  });
});

describe('boundedKey', () => {
  it('keeps a short key, and gives different texts different keys', () => {
    expect(boundedKey('http://shop/a?b=1')).toBe('http://shop/a?b=1');
    const long = 'x'.repeat(200);
    const texts = [long, `${long}y`, boundedKey(long), 'a b', 'a_b', 'a\ud800', 'a\ud801'];
    const keys = texts.map(boundedKey);
    expect(new Set(keys).size).toBe(texts.length);
    for (const key of keys) expect(key).toMatch(/^[!-~]{1,160}$/);
  });
});
