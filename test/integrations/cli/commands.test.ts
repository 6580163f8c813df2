import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { deferred, until } from '../../support/async.js';
import { startLink } from '../../support/link.js';
import { type RedisServer, startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { application, BIN, run, runJson, SECRET, start } from './harness.js';

const HOSTILE = 'a\u001b[2J\r\nState\u009b\u202e\u007f';
const UNPRINTABLE = /[^\P{Cc}\n]|\u202e/u;

describeWith('redis-server', 'the command line', () => {
  let redis: RedisServer;
  let url: string;
  beforeAll(async () => {
    redis = await startRedis({ password: SECRET });
    url = redis.url;
  });
  beforeEach(() => redis.command('FLUSHALL'));
  afterAll(() => redis?.stop());

  async function userWith(...rules: string[]): Promise<string> {
    await redis.command('ACL', 'SETUSER', 'app', 'reset', 'on', `>${SECRET}`, '~*', ...rules);
    return url.replace('//:', '//app:');
  }

  test.each([
    [['del', 'product:42'], /namespace tierkeep has no keys or listeners.*These have: shop\./],
    [['del', 'product:42', '-n=shop'], /namespace =shop has no keys.*shop\. Write -n NAME/],
    [['invalidate', 't'], /namespace tierkeep has no keys or listeners.*shop/],
    [['del', 'product:*', '-n', 'shop'], /no pattern.*tierkeep clear --prefix 'product:'/],
    [['del', '*:42', '-n', 'shop'], /no pattern.*tierkeep keys '\*:42'/],
    [['clear', '-y', '--prefix', 'product:*', '-n', 'shop'], /clear --prefix 'product:'/],
  ])('%j does not pass for done', async (args, advice) => {
    const cache = await application(url, { namespace: 'shop' });
    await cache.set('product:42', 1, { tags: ['t'] });
    const { code, stdout, stderr } = await run(args, url);
    expect([code, stderr]).toEqual([1, expect.stringMatching(advice)]);
    expect(stdout).not.toContain('in every process');
    expect(await cache.get('product:42')).toBe(1);
  });

  test('get shows all of an entry, and changes nothing', async () => {
    const cache = await application(url, { namespace: 'shop' });
    const value = { id: 7n, at: new Date(0), sizes: new Map([['s', Buffer.from('hi')]]) };
    const extras = { tags: ['a', 'b'], metadata: { etag: 'v7' }, staleIfError: '1h' };
    await cache.set('k', value, { ttl: '5m', sliding: '1d', ...extras });
    const changes = async () => /changes_since_last_save:\d+/.exec(await redis.command('INFO'))[0];
    const before = await changes();

    const { code, data } = await runJson(['get', 'k', '-n', 'shop'], url);
    expect(code).toBe(0);
    expect(data).toEqual({
      ...{ key: 'k', state: 'fresh', loading: false, staleWindow: 3_600_000 },
      bytes: await redis.command('STRLEN', 'shop::k'),
      value: { id: '7', at: '1970-01-01T00:00:00.000Z', sizes: [['s', 'aGk=']] },
      expires: expect.any(Number),
      timeLeft: expect.closeTo(290_000, -5),
      sliding: { ttl: 300_000, limit: expect.any(Number) },
      metadata: { etag: 'v7' },
      tags: ['a', 'b'].map((tag) => ({ tag, holds: true })),
    });
    expect(await changes()).toBe(before);

    await cache.invalidateTags(['b']);
    const text = await run(['get', 'k', '-n', 'shop'], url);
    expect(text.code).toBe(3);
    expect(text.stdout).toMatch(/State +invalidated.*Time left +\dm.*Stale window +1h /s);
    expect(text.stdout).toMatch(/Tag +a \(holds\)\nTag +b \(invalidated\).*id: 7n/s);
  });

  test('get shows a load under way, and a stale entry', async () => {
    const cache = await application(url);
    const [started, load] = [deferred(), deferred<number>()];
    const loader = () => {
      started.resolve();
      return load.promise;
    };
    const call = cache.wrap('k', loader, { ttl: '1h', staleWhileRevalidate: '1h' });
    await started.promise;
    const absent = { code: 3, data: { key: 'k', state: 'absent', loading: true } };
    expect(await runJson(['get', 'k'], url)).toEqual(absent);
    load.resolve(1);
    await call;
    await cache.expire('k');
    const stale = { state: 'stale', loading: false, timeLeft: 0, value: 1 };
    expect(await runJson(['get', 'k'], url)).toMatchObject({ code: 0, data: stale });
  });

  test('get reads compressed entries and classes that it does not know, as a user who only reads', async () => {
    class Point {
      name = 'x'.repeat(5000);
    }
    const cache = await application(url, { compress: true, classes: [Point] });
    await cache.set('k', [new Point()]);
    const { data } = await runJson(['get', 'k'], await userWith('+get', '+exists'));
    expect(data).toMatchObject({ value: [{ class: 'Point', data: new Point() }], timeLeft: null });
    expect(data.bytes).toBeLessThan(1000);
  });

  test.each([
    [['SET', '{"value":1}   '], 0, { state: 'fresh', value: 1 }],
    [['SET', '{"value":1,"expires":5}'], 3, { state: 'expired' }],
    [
      ['SET', '{"expires":1,"tierkeep":{"v":1,"guard":"g"}}'],
      3,
      { state: 'absent', loading: true, unconfirmed: true },
    ],
    [['SET', 'plain'], 1, { state: 'unreadable', value: 'plain' }],
    [['LPUSH', 'x'], 1, { state: 'unreadable', problem: 'It is not a Redis string.' }],
  ])('get tells what %j left', async ([command, text], code, data) => {
    await redis.command(command, 'tierkeep::k', text);
    expect(await runJson(['get', 'k'], url)).toMatchObject({ code, data });
  });

  test('no control character of a key, a tag or a value is printed', async () => {
    const cache = await application(url);
    const value = { [HOSTILE]: HOSTILE, error: new Error(HOSTILE) };
    await cache.set(HOSTILE, value, { tags: [HOSTILE], metadata: HOSTILE });
    const text = await run(['get', HOSTILE], url);
    expect(text.stdout.match(/^State/gm)).toHaveLength(1);
    const json = await run(['get', HOSTILE, '--json'], url);
    expect(JSON.parse(json.stdout).value[HOSTILE]).toBe(HOSTILE);
    const listed = await run(['keys'], url);
    expect(JSON.parse(listed.stdout)).toBe(HOSTILE);
    for (const { stdout } of [text, json, listed, await run(['del', HOSTILE], url)]) {
      expect(stdout).toContain('\\u202e');
      expect(stdout).not.toMatch(UNPRINTABLE);
    }
  });

  test("keys lists the namespace's keys that match, and ends quietly when its reader does", async () => {
    const cache = await application(url);
    const keys = Array.from({ length: 2500 }, (_, id) => `user:${id}`);
    await cache.mset([...keys, 'u[s]er?'].map((key) => ({ key, value: 1 })));
    await cache.set('tagged', 1, { tags: ['t'] });
    await redis.command('SET', 'other::user:1', '{}');
    expect((await runJson(['keys', 'user:*'], url)).data.sort()).toEqual(keys.sort());
    expect((await run(['keys'], url)).stdout.trim().split('\n')).toHaveLength(2502);
    expect((await run(['keys', 'u[s]*?'], url)).stdout).toBe('u[s]er?\n');
    expect(await runJson(['keys', 'none'], url)).toEqual({ code: 0, data: [] });
    const { child, ended } = start(['keys'], url);
    child.stdout.destroy();
    expect(await ended).toMatchObject({ code: 0, stderr: '' });
  });

  test.each([
    ['del a:1 a:2', ['b']],
    ['invalidate t', ['a:2', 'b']],
    ['clear --yes --prefix a:', ['b']],
    ['clear -y', []],
  ])('%s reaches Redis and memory, also after a FLUSHALL', async (command, left) => {
    const cache = await application(url);
    const all = ['a:1', 'a:2', 'b'];
    for (const flushed of [false, true]) {
      await cache.mset(all.map((key) => ({ key, value: 1, tags: key === 'a:1' ? ['t'] : [] })));
      if (flushed) await redis.command('FLUSHALL');
      expect((await run(command.split(' '), url)).code).toBe(0);
      await until(() => cache.getSync('a:1') === undefined);
      expect(await cache.mhas(all)).toEqual(all.map((key) => left.includes(key)));
    }
  });

  test('the writes say what they found, and clear spares other namespaces', async () => {
    const cache = await application(url);
    await cache.mset(['a', 'b', 'c'].map((key) => ({ key, value: 1, tags: ['t', 'u'] })));
    await redis.command('SET', 'other::a', '{}');
    expect((await runJson(['del', 'a', 'x'], url)).data.keys).toEqual([
      { key: 'a', found: true },
      { key: 'x', found: false },
    ]);
    expect((await runJson(['invalidate', 't'], url)).data.tags).toEqual([
      { tag: 't', found: true },
    ]);
    expect((await runJson(['clear', '-y'], url)).data).toEqual({
      namespace: 'tierkeep',
      deleted: 2,
    });
    expect(await redis.command('KEYS', '*')).toEqual(['other::a']);
  });

  test.each([
    [['clear'], 'needs --yes'],
    [['clear', '-y', '--namespace='], '--owns-database'],
    [['del', 'k', '__tierkeep:tag:t'], 'reserved'],
    [['del', 'k', '-n', 'a::b'], 'would share keys'],
  ])('%j is refused, and deletes nothing', async (args, text) => {
    await redis.command('SET', 'tierkeep::k', '{}');
    expect(await run(args, url)).toMatchObject({ code: 2, stderr: expect.stringContaining(text) });
    expect(await redis.command('DBSIZE')).toBe(1);
  });

  test.each([
    ['y\n', 0, 0],
    ['\n', 1, 1],
    ['', 1, 1],
  ])('clear asks on a terminal, and takes %j', async (answer, code, left) => {
    await redis.command('SET', 'tierkeep::k', '{}');
    const asTerminal = ['--import', 'data:text/javascript,process.stdin.isTTY=true'];
    const { child, output, ended } = start(['clear'], url, [process.execPath, ...asTerminal, BIN]);
    await until(() => /Delete every key in the namespace tierkeep .*\[y\/N\]/.test(output.stderr));
    child.stdin.end(answer);
    expect([(await ended).code, await redis.command('DBSIZE')]).toEqual([code, left]);
  });

  test('a slow clear shows its progress, and says so if it is interrupted', async () => {
    await redis.command(
      'EVAL',
      "for i = 1, 50000 do redis.call('SET', 'tierkeep::' .. i, '{}') end",
      0,
    );
    const link = await startLink(redis.port, { roundTrip: 50 });
    onTestFinished(() => link.stop());
    const { child, output, ended } = start(['clear', '-y'], url.replace(/\d+$/, `${link.port}`));
    await until(() => /,\d+ keys deleted so far/.test(output.stderr), 20_000);
    child.kill('SIGINT');
    expect(await ended).toEqual({
      code: 130,
      stdout: '',
      stderr: expect.stringContaining('run it again'),
    });
  });

  test.each(['del k', 'invalidate t', 'clear --yes'])(
    '%s fails if the login, the write or its message is refused',
    async (command) => {
      const cache = await application(url);
      const fails = async (as: string, text: RegExp) => {
        await cache.set('k', 1, { tags: ['t'] });
        const result = await run(command.split(' '), as);
        expect(result).toEqual({ code: 1, stdout: '', stderr: expect.stringMatching(text) });
      };
      await fails(url.replace(SECRET, `${SECRET}x`), /refused the login/);
      await fails(await userWith('+@all', '&*', '-@write'), /lacks a right/);
      await fails(await userWith('+@all', '&*', '-publish'), /\+publish/);
    },
  );

  test('watch prints invalidations, outlasts a cut and ends at Ctrl+C', async () => {
    const cache = await application(url);
    const [text, json] = [start(['watch'], url), start(['watch', '--json'], url)];
    const both = (note: string) =>
      until(() => [text, json].every(({ output }) => output.stderr.includes(note)), 20_000);
    await both('Watching the namespace');
    await cache.del(HOSTILE);
    await cache.invalidateTags(['t']);
    await until(() => [text, json].every(({ output }) => output.stdout.split('\n').length === 3));
    await redis.command('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await both('Watching again');
    await cache.deleteByPrefix('user:');
    await redis.command('PUBLISH', 'tierkeep:0:tierkeep', HOSTILE);
    await until(() => [text, json].every(({ output }) => output.stdout.split('\n').length === 5));
    for (const { child } of [text, json]) child.kill('SIGINT');

    expect([(await text.ended).code, (await json.ended).code]).toEqual([0, 0]);
    expect(text.output.stdout).toMatch(/key +"a\\u001b.*\n.*tag +t\n.*pattern +user:\*\n.*clear/);
    expect(text.output.stdout).not.toMatch(UNPRINTABLE);
    expect(
      json.output.stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toMatchObject([
      { keys: [HOSTILE], tags: [], clear: false },
      { keys: [], tags: ['t'] },
      { pattern: 'user:*' },
      { clear: true, unreadable: true },
    ]);
  });
});
