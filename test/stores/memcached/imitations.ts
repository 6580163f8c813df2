// Loopback servers that stand for what cannot be run here: old memcacheds and managed services.
import { connect, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';
import { onTestFinished } from 'vitest';
import { HOST, listenOnFreePort } from '../../support/ports.js';
import { type MemcachedOptions, startMemcached } from '../../support/servers/memcached.js';

/** A real memcached that is stopped when the test ends. */
export async function startNode(options?: MemcachedOptions) {
  const server = await startMemcached(options);
  onTestFinished(() => server.stop());
  return server;
}

/** Calls `serve` with each connection and its first bytes. */
export async function imitate(serve: (client: Socket, first: Buffer) => void, tls?: TlsOptions) {
  const open = new Set<Socket>();
  const firsts: Buffer[] = [];
  const accept = (client: Socket) => {
    open.add(client);
    client.on('error', () => {}).on('close', () => open.delete(client));
    client.once('data', (first) => {
      firsts.push(first);
      serve(client, first);
    });
  };
  const server = tls ? createTlsServer(tls, accept) : createServer({ noDelay: true }, accept);
  const port = await listenOnFreePort(server);
  onTestFinished(() => {
    server.close();
    for (const client of open) client.destroy();
  });
  return { port, address: `${HOST}:${port}`, open, firsts };
}

/** Hands a connection on to a real server. */
export function relay(client: Socket, first: Buffer, { port }: { port: number }): Socket {
  const target = connect({ host: HOST, port, noDelay: true });
  target.on('error', () => client.destroy()).write(first);
  client.on('close', () => target.destroy());
  client.pipe(target).pipe(client);
  return target;
}

export function isBinary(first: Buffer): boolean {
  return first[0] === 0x80;
}

export function listing(version: number, nodes: string): string {
  const body = `${version}\n${nodes}\n`;
  return `CONFIG cluster 0 ${body.length}\r\n${body}\r\nEND\r\n`;
}

/** A configuration endpoint. It answers with `reply`, and is silent if that is empty. */
export async function startEndpoint(nodes: { port: number }[], tls?: TlsOptions) {
  const server = await imitate((client, first) => {
    client.write(String(first) === 'config get cluster\r\n' ? endpoint.reply : 'ERROR\r\n');
  }, tls);
  const endpoint = {
    ...server,
    reply: '',
    version: 0,
    list(next: { port: number }[], version = endpoint.version + 1) {
      endpoint.version = version;
      endpoint.reply = listing(
        version,
        next.map(({ port }) => `${HOST}|${HOST}|${port}`).join(' '),
      );
    },
  };
  endpoint.list(nodes);
  return endpoint;
}
