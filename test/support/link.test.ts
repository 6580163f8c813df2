import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterEach, beforeEach, expect, it } from 'vitest';
import { until } from './async.js';
import { startLink } from './link.js';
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
