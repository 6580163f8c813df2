import { inspect as print } from 'node:util';
import { beforeAll, expect, it } from 'vitest';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { makeCertificates } from '../../support/servers/certificates.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { imitate, relay, startEndpoint, startNode } from './imitations.js';

describeWith(['memcached', 'openssl', 'saslpasswd2'], 'memcached over TLS', () => {
  let ca, certificate, key;
  beforeAll(async () => {
    ({ ca, certificate, key } = await makeCertificates());
  });
  const start = (options = {}) => startNode({ tls: { certificate, key }, ...options });
  const open = (address, tls, options = {}) =>
    openTier(memcachedStore(address, { tls, socketTimeout: '20s', ...options }));
  const failure = (...args) =>
    open(...args)
      .values('k')
      .catch((error) => error);

  it.each([
    ['text', {}, ''],
    ['binary', { args: ['-B', 'binary'] }, ''],
    ['a login', { sasl: true }, 'tierkeep:sesame@'],
  ])('carries %s', async (_, options, login) => {
    const { tier, set, values } = open(login + (await start(options)).address, { ca });
    // These bursts end at many places in a TLS record.
    for (const length of [1, 100, 333, 2700, 5400, 17_000, 70_000]) {
      const value = '€'.repeat(length);
      const keys = Array.from({ length: length > 1000 ? 3 : 150 }, (_, at) => `${at}`.repeat(40));
      await tier.apply(keys.map((key) => set(key, value)));
      expect((await values(...keys)).filter((each) => each === value)).toHaveLength(keys.length);
    }
  });

  it('refuses a certificate from an unknown authority, or for another name', async () => {
    const { address } = await start();
    for (const [tls, code] of [
      [true, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
      [{ ca, servername: 'other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ]) {
      expect(await failure(address, tls)).toMatchObject({
        code: 'TIER_UNAVAILABLE',
        message: expect.stringContaining('tls.ca'),
        cause: { code },
      });
    }
    expect(await open(address, { rejectUnauthorized: false }).values('k')).toEqual([undefined]);
  });

  it('shows a client certificate', async () => {
    const { address } = await start({ tls: { certificate, key, ca } });
    const tls = { ca: [Buffer.from(ca)], cert: certificate, key };
    expect(await open(address, tls).values('k')).toEqual([undefined]);
    expect(await failure(address, { ca })).toMatchObject({ code: 'TIER_UNAVAILABLE' });
  });

  it('names a host by SNI, and an IP address not', async () => {
    const node = await startNode({ args: ['-B', 'ascii'] });
    const names = [];
    const serve = (client, first) => names.push(client.servername) && relay(client, first, node);
    const { port, address } = await imitate(serve, { cert: certificate, key });
    await open(`localhost:${port}`, { ca }).values('k');
    await open(address, { ca }).values('k');
    await open(address, { ca, servername: 'localhost' }).values('k');
    expect(names).toEqual(['localhost', false, 'localhost']);
  });

  it('points to the option if only one side uses TLS', async () => {
    const [secure, plain] = await Promise.all([start(), startNode()]);
    expect((await failure(secure.address, false)).message).toContain('tls is set');
    expect((await failure(plain.address, true, { socketTimeout: 1000 })).message).toContain(
      'tls is set',
    );
  });

  it('reaches a configuration endpoint and its nodes', async () => {
    const endpoint = await startEndpoint([await start()], { cert: certificate, key });
    const { fill, values } = open(endpoint.address, { ca }, { discover: true });
    await fill(['k']);
    expect(await values('k')).toEqual(['k']);
  });

  it('refuses bad options at once, and shows no secret', () => {
    for (const tls of [
      ...['true', key, Buffer.from(key), [], { port: 1 }, { ca: './ca.pem' }, { key }],
      ...[{ cert: ca, key }, { passphrase: 1 }, { servername: '' }, { rejectUnauthorized: 'no' }],
    ]) {
      expect(() => memcachedStore('127.0.0.1:1', { tls })).toThrow(
        expect.toSatisfy(
          (error) => error.code === 'INVALID_OPTION' && !print(error).includes('BEGIN'),
        ),
      );
    }
  });
});
