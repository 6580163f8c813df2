// What every bus promises. See docs/custom-bus.md.
import { expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { listen, uniqueName } from '../stores/redis/harness.js';
import { forkScript, until } from '../support/async.js';
import { keysUpTo } from '../support/fake-fleet.js';
import { BUSES } from './kinds.js';
import { routeToFile, routeToServer } from './routes.js';

const CODED = expect.objectContaining({ name: 'TierError' });

/** Starts `member.ts` in a process of its own. */
export function startMember(kind, address, name) {
  const child = forkScript(new URL('./member.ts', import.meta.url), [kind, address, name], {
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    execArgv: ['--disable-warning=ExperimentalWarning'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const news = [];
  let stderr = '';
  child.on('message', (text) => news.push(text));
  child.stderr.on('data', (text) => (stderr += text));
  return {
    child,
    says: (...any) =>
      until(() => any.some((start) => news.some((text) => text.startsWith(start))), 20_000),
    async leave() {
      child.disconnect();
      await until(() => child.exitCode !== null && child.stderr.closed);
      return { code: child.exitCode, stderr };
    },
  };
}

/** Two caches with memory in front of one store. */
async function openCaches(...buses) {
  // Not the Map itself, which a cache would take for one more local tier.
  const rows = new Map();
  const shared = {
    get: async (key) => rows.get(key),
    set: async (key, text) => void rows.set(key, text),
    delete: async (key) => rows.delete(key),
    clear: async () => rows.clear(),
  };
  const [reader, writer] = buses.map((bus) => {
    const cache = createCache({ stores: [memoryStore(), shared], bus, storeTimeout: 5000 });
    onTestFinished(() => cache.disconnect());
    return cache.on('error', () => {});
  });
  await Promise.all([reader.ready(), writer.ready()]);
  let heard = 0;
  reader.on('invalidated', () => heard++);
  const copies = (value) =>
    until(async () => (await reader.get('k')) === value && reader.getSync('k') === value);
  async function share(value) {
    const before = heard;
    await writer.set('k', value);
    // A message that was still on its way would drop the copy.
    await until(() => heard > before);
    await copies(value);
  }
  return { reader, writer, copies, share };
}

/** The tests that need no server. A listener must notice each of `faults`. */
function commonContract(kind, openRoute, faults, failure) {
  const open = BUSES[kind];
  async function setUp() {
    // It must stay a name in SQL, in a pattern and in a URL.
    const name = `${uniqueName()}"';--%#é`;
    const route = await openRoute();
    return { route, name, bus: open(route.near, name), other: open(route.far, name) };
  }

  it('delivers text unchanged and in order to every listener of its name', async () => {
    const { route, name, bus, other } = await setUp();
    await bus.publish('before anyone listened');
    const listeners = [listen(bus), listen(bus), listen(other)];
    await Promise.all(listeners.map((heard) => heard.is('up')));
    await open(route.far, name.toUpperCase()).publish('for others');
    const batches = [['é😀\r\n', 'twice', 'twice'], ['😀'.repeat(128 * 1024)], keysUpTo(50)];
    for (const texts of batches) await Promise.all(texts.map((text) => bus.publish(text)));
    for (const heard of listeners) {
      await until(() => heard.texts.length >= batches.flat().length);
      expect(heard.texts).toEqual(batches.flat());
      expect(heard.states).toEqual(['up']);
    }
  });

  it.each(faults)('reports a %s, and comes back', async (fault) => {
    const { route, bus, other } = await setUp();
    const heard = listen(bus);
    await heard.is('up');
    route[fault]();
    await expect(bus.publish('lost')).rejects.toEqual(failure);
    await heard.is('down');
    await expect(bus.publish('lost too')).rejects.toEqual(failure);
    await route.restore();
    await heard.is('up');
    await other.publish('back');
    await bus.publish('and forth');
    await until(() => heard.texts.includes('back') && heard.texts.includes('and forth'));
    expect(heard.states.join()).toMatch(failure === CODED ? /^up,down,up$/ : /^up(,down)+,up$/);
  });

  it.each(faults.filter((fault) => fault !== 'blackhole'))(
    'reports a %s at the start, and comes up later',
    async (fault) => {
      const { route, bus } = await setUp();
      route[fault]();
      const heard = listen(bus);
      await heard.is('down');
      await route.restore();
      await heard.is('up');
      expect(heard.errors[0]).toEqual(failure);
    },
  );

  it('keeps the copies of caches in step, across a gap and after a disconnect', async () => {
    const { route, bus, other } = await setUp();
    const { reader, writer, copies, share } = await openCaches(bus, other);
    await share(1);
    await share(2);
    route.cut();
    await writer.set('k', 3);
    expect(await reader.get('k')).toBe(2);
    await route.restore();
    await copies(3);
    await until(() => writer.health().status === 'up');
    await writer.disconnect();
    await copies(3);
    await writer.del('k');
    await until(() => reader.getSync('k') === undefined);
  });

  it('holds nothing open without listeners, and can be used again', async () => {
    const { route, bus } = await setUp();
    const [started, stopped] = ['setInterval', 'clearInterval'].map((name) =>
      vi.spyOn(globalThis, name),
    );
    onTestFinished(() => void vi.restoreAllMocks());
    await bus.publish('to nobody');
    await until(() => route.connections === 0);
    const [first, second] = [listen(bus), listen(bus)];
    await second.is('up');
    await first.stop();
    await bus.publish('to one');
    await until(() => second.texts.length === 1);
    await second.stop();
    await until(() => route.connections === 0);
    // With no timer left, nothing can connect again.
    const timers = started.mock.results.map(({ value }) => value);
    expect(timers.filter((timer) => !stopped.mock.calls.flat().includes(timer))).toEqual([]);
    expect([route.connections, first.texts, second.states]).toEqual([0, [], ['up']]);
  });

  it('reaches a process that was frozen, and lets it exit while the other end is', async () => {
    const { route, name, other } = await setUp();
    const member = startMember(kind, route.near, name);
    await member.says('ready');
    member.child.kill('SIGSTOP');
    await other.publish('{"v":1,"from":"other","keys":["k"]}');
    member.child.kill('SIGCONT');
    await member.says('invalidated', 'down');
    route.freeze();
    expect(await member.leave()).toEqual({ code: 0, stderr: '' });
  });

  return setUp;
}

export function fileBusContract(driver) {
  commonContract(driver, () => routeToFile(driver), ['cut'], CODED);
}

/** `failure` is what its errors look like. The last test restarts the server. */
export function serverBusContract(kind, server, failure = CODED) {
  const faults = ['cut', 'freeze', 'blackhole'];
  const setUp = commonContract(kind, () => routeToServer(server()), faults, failure);

  it('vouches for the time at which an answered ping was sent, not for when it came back', async () => {
    const { route, bus } = await setUp();
    const before = Date.now();
    const heard = listen(bus);
    await until(() => heard.beats.length > 0);
    expect(heard.beats[0].asOf).toBeGreaterThanOrEqual(before);
    route.slow(100);
    await until(() => heard.beats.length >= 2);
    expect(heard.beats[1].at - heard.beats[1].asOf).toBeGreaterThanOrEqual(190);
  });

  it('hangs up on a server that has yet to answer, when its listener leaves', async () => {
    const { route, bus } = await setUp();
    route.freeze();
    const heard = listen(bus);
    await until(() => route.connections > 0);
    await heard.stop();
    await until(() => route.connections === 0);
    expect(heard.states).not.toContain('up');
  });

  it('has caches drop what they missed while its server restarted', async () => {
    const { bus, other } = await setUp();
    const { reader, writer, copies, share } = await openCaches(bus, other);
    await share(1);
    await server().kill();
    await until(() => reader.health().bus.state === 'down');
    await writer.set('k', 2);
    expect(await reader.get('k')).toBe(1);
    await server().restart();
    await copies(2);
    await until(() => [reader, writer].every((cache) => cache.health().status === 'up'));
    await writer.set('k', 3);
    await copies(3);
  }, 60_000);
}
