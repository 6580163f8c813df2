import { writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../support/async.js';
import { startLink } from '../../support/link.js';
import { breakSaving } from '../../support/servers/redis.js';
import {
  startRedis,
  startRedisCluster,
  startRedisSentinel,
  startRedisTls,
} from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { application, BIN, run, runJson, SECRET, start } from './harness.js';

const SOUND = ['--maxmemory', '100mb', '--maxmemory-policy', 'allkeys-lru'];

async function owned<T extends { stop(): Promise<unknown> }>(starting: Promise<T>): Promise<T> {
  const server = await starting;
  onTestFinished(async () => void (await server.stop()));
  return server;
}
const sound = (...args: string[]) =>
  owned(startRedis({ password: SECRET, args: [...SOUND, ...args] }));

/** The exit code, and each check's finding on one line. */
async function doctor(url: string, ...flags: string[]) {
  const { code, data } = await runJson(['doctor', ...flags], url);
  expect(data.ok).toBe(code === 0);
  const lines = data.checks.map(({ name, status, detail, fix }) => {
    if (status === 'fail' || status === 'warn') expect(fix).toBeTruthy();
    return [name, `${status}: ${detail} ${fix ?? ''}`];
  });
  return { code, ...Object.fromEntries(lines) };
}
const like = (pattern: RegExp) => expect.stringMatching(pattern);

describeWith('redis-server', 'doctor', () => {
  test('passes a sound server, and disturbs no cache', async () => {
    const redis = await sound();
    const cache = await application(redis.url);
    await cache.set('k', 1);
    const { code, stdout } = await run(['doctor'], redis.url);
    expect(code).toBe(0);
    for (const name of [
      'connection',
      'topology',
      'rights',
      'scripts',
      'writes',
      'clock',
      'eviction',
    ]) {
      expect(stdout).toMatch(new RegExp(`^ok +${name} `, 'm'));
    }
    expect(stdout).toMatch(/^ok +pub\/sub .*1 other subscriber\./m);
    expect([cache.getSync('k'), await redis.command('DBSIZE')]).toEqual([1, 1]);
    expect((await doctor(redis.url, '-n', 'shop'))['pub/sub']).toMatch(
      /^warn.*tierkeep:0:tierkeep/,
    );
  });

  test('says whether tracking is to be had', async () => {
    const redis = await sound();
    expect((await doctor(redis.url)).tracking).toMatch(/^ok/);
    await redis.addUser('plain', ['~*', '&*', '+@all', '-client|tracking']);
    const found = await doctor(`redis://plain:password@127.0.0.1:${redis.port}`);
    expect(found).toMatchObject({
      code: 0,
      tracking: like(/^skip.*\+client\|tracking.*fall back/),
    });
  });

  test('names a server that cannot save, and goes on with its checks', async () => {
    const redis = await sound();
    await breakSaving(redis);
    expect(await doctor(redis.url)).toMatchObject({
      code: 1,
      connection: like(/^ok/),
      writes: like(/^fail.*MISCONF/),
      'pub/sub': like(/^ok/),
      'round trip': like(/^(ok|warn)/),
      persistence: like(/^warn.*save to disk failed/),
    });
  });

  test('warns of a server that would come back from a crash with an old snapshot', async () => {
    const redis = await sound();
    expect((await doctor(redis.url)).persistence).toMatch(/^ok.*restarts empty/);
    await redis.command('CONFIG', 'SET', 'save', '3600 1');
    expect(await doctor(redis.url)).toMatchObject({
      code: 0,
      persistence: like(/^warn.*come back/),
    });
    await redis.command('CONFIG', 'SET', 'appendonly', 'yes');
    expect((await doctor(redis.url)).persistence).toMatch(/^ok.*append-only/);
  });

  test('names a wrong or missing password, and skips the rest', async () => {
    const { url } = await sound();
    const refused = { code: 1, connection: like(/^fail.*refused the login/), clock: like(/^skip/) };
    expect(await doctor(url.replace(SECRET, `${SECRET}x`))).toMatchObject(refused);
    expect(await doctor(url.replace(`:${SECRET}@`, ''))).toMatchObject(refused);
  });

  test.each([
    [['-unlink'], { code: 1, rights: like(/^fail.*\+unlink/), 'pub/sub': like(/^ok/) }],
    [['-@scripting'], { code: 1, scripts: like(/^fail.*\+eval/) }],
    [['resetchannels'], { code: 1, 'pub/sub': like(/^fail.*&tierkeep:0:tierkeep/) }],
    [['-ping'], { code: 1, connection: like(/^ok/), rights: like(/^fail.*\+ping/) }],
    [['-info', '-pubsub', '-time'], { code: 0, clock: like(/^skip/), eviction: like(/^skip/) }],
  ])('tells a user with %j what is missing', async (rules, found) => {
    const redis = await sound();
    await redis.command('ACL', 'SETUSER', 'app', 'on', `>${SECRET}`, '~*', '&*', '+@all', ...rules);
    expect(await doctor(redis.url.replace('//:', '//app:'))).toMatchObject(found);
  });

  test.each([
    ['--maxmemory 0', { code: 0, eviction: like(/^warn.*no maxmemory/) }],
    ['--maxmemory-policy volatile-lru', { code: 0, eviction: like(/^warn.*allkeys-lru/) }],
    ['--maxmemory 1 --maxmemory-policy noeviction', { code: 1, writes: like(/^fail.*OOM/) }],
  ])('advises on %s', async (args, found) => {
    expect(await doctor((await sound(...args.split(' '))).url)).toMatchObject(found);
  });

  test('measures a slow link, and does not take it for skew', async () => {
    const redis = await sound();
    const link = await owned(startLink(redis.port, { roundTrip: 60 }));
    const found = await doctor(redis.url.replace(/\d+$/, `${link.port}`));
    expect(found).toMatchObject({ code: 0, 'round trip': like(/^warn/), clock: like(/^ok/) });
  });

  test('sees a clock that is ahead', async () => {
    const ahead = 'data:text/javascript,const{now}=Date;Date.now=()=>now()+60000';
    const { ended } = start(['doctor'], (await sound()).url, [
      process.execPath,
      '--import',
      ahead,
      BIN,
    ]);
    expect((await ended).stdout).toMatch(
      /^warn +clock +This machine is 1m ahead.*\n +Fix: Run NTP/m,
    );
  });

  test('ends when the server is frozen', async () => {
    const redis = await sound();
    await redis.freeze();
    expect(await doctor(redis.url)).toMatchObject({ code: 1, connection: like(/^fail.*5000 ms/) });
    await redis.thaw();
  });

  test('points from a replica or a sentinel to the primary', { timeout: 60_000 }, async () => {
    const { primary, replica, sentinels } = await owned(startRedisSentinel());
    expect((await doctor(replica.url)).topology).toMatch(new RegExp(`^fail.*:${primary.port}`));
    expect((await doctor(sentinels[0].url)).connection).toMatch(/^fail.*is a sentinel/);
    expect((await run(['del', 'k'], replica.url)).code).toBe(1);
  });

  test('works over TLS once the authority is trusted', async () => {
    const { url, ca } = await owned(startRedisTls({ password: SECRET }));
    expect((await doctor(url)).connection).toMatch(/^fail.*NODE_EXTRA_CA_CERTS/);
    const folder = await mkdtemp(join(tmpdir(), 'cli-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    writeFileSync(join(folder, 'ca.pem'), ca);
    vi.stubEnv('NODE_EXTRA_CA_CERTS', join(folder, 'ca.pem'));
    onTestFinished(() => void vi.unstubAllEnvs());
    expect((await doctor(url)).code).toBe(0);
  });
});

describeWith('redis-server', 'the command line on a cluster', () => {
  test('needs the URL of one node, and names one that is down', { timeout: 90_000 }, async () => {
    const { nodes } = await owned(startRedisCluster());
    const { url } = nodes[0];
    const cache = await application(url);
    const keys = Array.from({ length: 30 }, (_, id) => `k${id}`).sort();
    await cache.mset(keys.map((key) => ({ key, value: key, tags: ['t'] })));

    expect(await doctor(url)).toMatchObject({ code: 0, topology: like(/3 primaries/) });
    const all = nodes.map((node) => node.url).join(',');
    expect((await runJson(['keys'], all)).data.sort()).toEqual(keys);
    expect((await runJson(['get', 'k1'], url)).data).toMatchObject({ state: 'fresh', value: 'k1' });
    expect((await run(['del', ...keys.slice(0, 10)], url)).code).toBe(0);
    expect((await runJson(['clear', '--yes'], url)).data.deleted).toBe(20);
    await until(() => keys.every((key) => cache.getSync(key) === undefined));

    await nodes[2].kill();
    const topology = like(new RegExp(`^fail.*:${nodes[2].port}`));
    expect(await doctor(url)).toMatchObject({ code: 1, connection: like(/^ok/), topology });
    expect((await run(['del', ...keys], url)).code).toBe(1);
    expect((await run(['clear', '--yes'], url)).code).toBe(1);
  });
});
