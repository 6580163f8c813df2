import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterEach, beforeEach, expect, it } from 'vitest';
import { deferred, until } from './async.js';
import { startLink, startLinkProcess } from './link.js';
import { HOST, listenOnFreePort } from './ports.js';

const SUBSCRIBE = '*2\r\n$9\r\nSUBSCRIBE\r\n$1\r\nc\r\n';

let echo;
let echoPort;
let link;

beforeEach(async () => {
  echo = createServer((socket) => socket.on('error', () => {}).pipe(socket));
  echoPort = await listenOnFreePort(echo);
  link = await startLink(echoPort);
});

afterEach(async () => {
  await link.stop();
  await once(echo.close(), 'close');
});

async function open(port = link.port) {
  const socket = connect(port, HOST).on('error', () => {});
  const client = {
    socket,
    heard: '',
    async say(text) {
      socket.write(text);
      await until(() => client.heard.endsWith(text));
    },
  };
  socket.on('data', (chunk) => {
    client.heard += chunk;
  });
  await once(socket, 'connect');
  return client;
}

/** Gives bytes that should be stuck as long as it takes others to get through. */
async function roundTripBesideTheLink() {
  const direct = await open(echoPort);
  await direct.say('ping');
  direct.socket.destroy();
}

it('closes connections and refuses new ones while cut', async () => {
  const client = await open();
  await client.say('a');
  link.cut();
  await until(() => client.socket.closed);
  await expect(open()).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  await link.restore();
  await (await open()).say('b');
});

it('holds the bytes of old and new connections while frozen', async () => {
  const clients = [await open()];
  link.freeze();
  clients.push(await open());
  for (const { socket } of clients) socket.write('held');
  await roundTripBesideTheLink();
  expect(clients.map(({ heard }) => heard)).toEqual(['', '']);
  await link.restore();
  await until(() => clients.every(({ heard }) => heard === 'held'));
});

it('keeps delayed bytes ahead of those sent after the restore', async () => {
  const client = await open();
  link.slow(50);
  client.socket.write('first ');
  await roundTripBesideTheLink();
  await link.restore();
  await client.say('second');
  expect(client.heard).toBe('first second');
});

it('never revives a connection from a black hole', async () => {
  const lost = await open();
  await lost.say('a');
  link.blackhole();
  await link.restore();
  lost.socket.write('b');
  await (await open()).say('c');
  expect([lost.heard, lost.socket.closed]).toEqual(['a', false]);
});

it('can cut only the subscribers, present and future', async () => {
  const [plain, early, late] = [await open(), await open(), await open()];
  await early.say(SUBSCRIBE);
  link.subscribers.cut();
  late.socket.write(SUBSCRIBE);
  await until(() => early.socket.closed && late.socket.closed);
  await plain.say('GET');
  expect([late.heard, link.connections]).toEqual(['', 1]);
});

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

it('takes at least the round trip, also after a fault', async () => {
  const client = await open();
  link.shape({ roundTrip: 60 });
  link.freeze();
  await link.restore();
  expect(await timed(() => client.say('a'))).toBeGreaterThanOrEqual(60);
});

it('shares its bandwidth between connections, and delivers in pieces', async () => {
  link.shape({ bytesPerSecond: 1_000_000 });
  const clients = [await open(), await open()];
  let pieces = 0;
  clients[0].socket.on('data', () => pieces++);
  const text = '0123456789'.repeat(15_000);
  const elapsed = await timed(() => Promise.all(clients.map((client) => client.say(text))));
  expect(elapsed).toBeGreaterThan(290);
  expect(pieces).toBeGreaterThan(8);
  expect(clients.map(({ heard }) => heard === text)).toEqual([true, true]);
});

it('pushes back on a sender without starving the others, until it is widened', async () => {
  link.shape({ bytesPerSecond: 100_000 });
  const bulk = connect(link.port, HOST).on('error', () => {});
  bulk.resume().write(Buffer.alloc(40_000_000));
  await until(() => bulk.bytesRead > 20_000);
  await (await open()).say('small');
  expect(bulk.writableNeedDrain).toBe(true);
  link.shape({ bytesPerSecond: Infinity });
  await until(() => bulk.bytesRead === 40_000_000);
});

it('keeps moving bytes from a process of its own while this one is blocked', async () => {
  const arrived = deferred<number>();
  const sink = createServer((socket) =>
    socket.once('data', ({ length }) => arrived.resolve(length)),
  );
  const remote = await startLinkProcess(await listenOnFreePort(sink), { bytesPerSecond: 100_000 });
  try {
    const { socket } = await open(remote.port);
    socket.write('x'.repeat(10_000));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500);
    // A link in this process would only now send its first piece.
    expect(await arrived.promise).toBe(10_000);
    await remote.cut();
    await until(() => socket.closed);
  } finally {
    await remote.stop();
    sink.close();
  }
});

it('holds a wide link to its bandwidth too', async () => {
  link.shape({ bytesPerSecond: 125_000_000 });
  const bulk = connect(link.port, HOST).on('error', () => {});
  const elapsed = await timed(async () => {
    bulk.resume().write(Buffer.alloc(50_000_000));
    await until(() => bulk.bytesRead === 50_000_000);
  });
  expect(elapsed).toBeGreaterThan(395);
});
