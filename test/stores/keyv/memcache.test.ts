import { KeyvMemcache } from '@keyv/memcache';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { runScript } from '../../support/async.js';
import { Keyv, keyvMajor } from '../../support/keyv.js';
import { freePort, startMemcached } from '../../support/servers.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { ask } from '../memcached/ask.js';

const PREFIX = keyvMajor === 5 ? 'keyv:keyv:' : '';

describeWith('memcached', 'a tier on @keyv/memcache', () => {
  let server;
  beforeAll(async () => {
    server = await startMemcached();
  });
  afterAll(() => server.stop());

  function open(options = {}, address = server.address) {
    const store = new KeyvMemcache(address, { timeout: 10, retries: 1, logger: { log() {} } });
    return openTier(new Keyv({ store, ...options }));
  }

  it('keeps long keys and keys with spaces apart, and harms no other call', async () => {
    const { tier, fill, values, del } = open();
    const long = 'é'.repeat(200);
    const keys = ['k', 'k ', ' k', long, `${long}!`, 'k'.repeat(250 - PREFIX.length)];
    expect(await fill(keys)).toEqual(keys.map(() => true));
    expect(await values(...keys)).toEqual(keys);
    await tier.apply([del(long), del('k ')]);
    expect(await values(long, `${long}!`, 'k')).toEqual([undefined, `${long}!`, 'k']);
  });

  it.each([900, 1900, 40 * 86_400_000])('has the server keep a TTL of %i ms', async (ttl) => {
    await open().fill(['timed'], ttl);
    const left = Number((await ask(server, `mg ${PREFIX}timed t`)).slice(4));
    expect(left).toBeGreaterThanOrEqual(Math.floor(ttl / 1000) - (ttl > 2000 ? 5 : 0));
    expect(left).toBeLessThan(ttl / 1000 + 5);
  });

  it('does not let a miss delete the write that follows it', async () => {
    const { fill, values } = open();
    await Promise.all([values('raced'), fill(['raced'])]);
    expect(await values('raced')).toEqual(['raced']);
  });

  it('fails a corrupt row alone', async () => {
    const { fill, values } = open();
    await fill(['good']);
    await ask(server, `set ${PREFIX}bad 0 0 1\r\n{`);
    expect(await values('bad', 'good')).toEqual(['UNREADABLE_ENTRY', 'good']);
  });

  it('fails alone a value that is too large', async () => {
    const { tier, set } = open();
    const outcomes = await tier.apply([set('big', 'x'.repeat(1_100_000)), set('small', 1)]);
    expect(outcomes).toMatchObject([{ code: 'VALUE_TOO_LARGE' }, true]);
  });

  it('does not pass a dead server off as misses', async () => {
    const { values } = open({}, `127.0.0.1:${await freePort()}`);
    await expect(values('a', 'b')).rejects.toThrow(/ECONNREFUSED/);
  });

  it('owns no data, since its clear flushes the server or is refused', async () => {
    const { tier, fill, clear, values } = open({ namespace: 'ns' });
    expect(tier.ownsData).toBe(false);
    await fill(['k']);
    if (keyvMajor === 6) expect(() => tier.clear()).toThrow(/memcachedStore/);
    else await clear();
    expect(await values('k')).toEqual([keyvMajor === 6 ? 'k' : undefined]);
  });

  it.each(['memcache', 'memcachedStore'])(
    'lets the process end with %s although the server is frozen',
    async (kind) => {
      onTestFinished(() => server.thaw());
      const args = [kind, server.address, String(server.pid)];
      const result = await runScript(new URL('exit.ts', import.meta.url), args);
      expect(result).toMatchObject({ code: 0, stdout: 'closed\n', stderr: '' });
    },
    30_000,
  );
});
