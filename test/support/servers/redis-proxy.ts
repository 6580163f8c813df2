import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer, type TLSSocket } from 'node:tls';
import { slotOf } from '../../../src/stores/redis/slots.js';
import { HOST, listenOnFreePort } from '../ports.js';

export interface ProxyRequest {
  /** In capitals. */
  readonly name: string;
  readonly args: readonly string[];
  /** For EVAL, and for EVALSHA of a script that has passed. */
  readonly script: string | undefined;
}

/** Gives the error with which a service would refuse a request, if it would. */
export type Refusal = (request: ProxyRequest) => string | undefined | false;

export interface ProxyOptions {
  refuse?: Refusal[];
  /** Whether to pass a request on, and close the connection in place of the reply. */
  dropsReply?(request: Pick<ProxyRequest, 'name' | 'args'>): boolean;
  /** Speaks TLS, and closes a connection that does not ask for `servername`. */
  tls?: { key: string; cert: string; servername: string };
}

export interface RedisProxy {
  readonly port: number;
  readonly url: string;
  /** The names of the commands that have come, in order. */
  readonly seen: string[];
  /** Where new connections lead, as when a host name moves to another server. */
  targetPort: number;
  stop(): Promise<void>;
}

/** One endpoint in front of shards, which has no cluster commands. */
export const sharded: Refusal = ({ name, args }) => {
  if (name === 'CLUSTER') return 'ERR command is not allowed';
  const scriptKeys = name.startsWith('EVAL') ? args.slice(2, 2 + Number(args[1])) : [];
  const keys = ['MGET', 'UNLINK', 'DEL', 'EXISTS'].includes(name) ? args : scriptKeys;
  const slots = new Set(keys.map(slotOf));
  return slots.size > 1 && "CROSSSLOT Keys in request don't hash to the same slot";
};

/** Refuses every script whose text names the command, whether or not it would be run. */
export const inScripts =
  (command: string): Refusal =>
  ({ script }) =>
    new RegExp(`\\b${command}\\b|['"]${command.toLowerCase()}['"]`).test(script ?? '') &&
    'ERR This Redis command is not allowed from script';

export const outright =
  (...names: string[]): Refusal =>
  ({ name }) =>
    names.includes(name) && `ERR unknown command '${name}'`;

/** The first whole request in `bytes`, and its length. */
function parseRequest(bytes: Buffer): [parts: string[], length: number] | undefined {
  let at = 0;
  const readCount = (): number => {
    const end = bytes.indexOf('\r\n', at);
    if (end < 0) return Number.NaN;
    const count = Number(bytes.toString('latin1', at + 1, end));
    at = end + 2;
    return count;
  };
  const parts: string[] = [];
  const count = readCount();
  while (parts.length < count) {
    const length = readCount();
    if (!(at + length + 2 <= bytes.length)) return undefined;
    parts.push(bytes.toString('utf8', at, at + length));
    at += length + 2;
  }
  return Number.isNaN(count) ? undefined : [parts, at];
}

/** A request that the real server answers with `error`, so that replies keep their order. */
function failing(error: string): string {
  const parts = ['EVAL', 'return redis.error_reply(ARGV[1])', '0', error];
  const encoded = parts.map((part) => `$${Buffer.byteLength(part)}\r\n${part}\r\n`);
  return `*${parts.length}\r\n${encoded.join('')}`;
}

/** Imitates a managed service on loopback, by refusing some requests to a real Redis. */
export async function startRedisProxy(
  targetPort: number,
  { refuse = [], dropsReply, tls }: ProxyOptions = {},
): Promise<RedisProxy> {
  const scripts = new Map<string, string>();
  const sockets = new Set<Socket>();

  function forward([first = '', ...args]: string[], bytes: Buffer): Buffer | string {
    const name = first.toUpperCase();
    const [head = ''] = args;
    if (name === 'EVAL') scripts.set(createHash('sha1').update(head).digest('hex'), head);
    const script = name === 'EVAL' ? head : name === 'EVALSHA' ? scripts.get(head) : undefined;
    proxy.seen.push(name);
    // The real server may have the script from another test, but we have yet to read it.
    if (name === 'EVALSHA' && !script) return failing('NOSCRIPT No matching script');
    const error = refuse.map((rule) => rule({ name, args, script })).find(Boolean);
    return error ? failing(error) : bytes;
  }

  function relay(client: Socket): void {
    const target = connect({ host: HOST, port: proxy.targetPort, noDelay: true });
    for (const socket of [client, target]) {
      sockets.add(socket);
      socket.on('error', () => {});
      socket.on('close', () => {
        sockets.delete(socket);
        client.destroy();
        target.destroy();
      });
    }
    if (tls && (client as TLSSocket).servername !== tls.servername) client.destroy();
    let unread = Buffer.alloc(0);
    client.on('data', (chunk) => {
      unread = Buffer.concat([unread, chunk]);
      for (let next = parseRequest(unread); next; next = parseRequest(unread)) {
        const [name = '', ...args] = next[0];
        if (dropsReply?.({ name: name.toUpperCase(), args })) {
          target
            .unpipe(client)
            .once('data', () => client.destroy())
            .resume();
        }
        target.write(forward(next[0], unread.subarray(0, next[1])));
        unread = unread.subarray(next[1]);
      }
    });
    target.pipe(client);
  }

  const server = tls
    ? createTlsServer({ key: tls.key, cert: tls.cert, noDelay: true }, relay)
    : createServer({ noDelay: true }, relay);
  const port = await listenOnFreePort(server);
  const proxy: RedisProxy = {
    port,
    url: tls ? `rediss://${tls.servername}:${port}` : `redis://${HOST}:${port}`,
    seen: [],
    targetPort,
    async stop() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
  return proxy;
}
