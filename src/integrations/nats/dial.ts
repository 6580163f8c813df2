import { once } from 'node:events';
import { createConnection } from 'node:net';
import { type ConnectionOptions, connect, type NatsConnection } from 'nats';
import { ArgumentError } from '../../support/errors.js';
import { checkOptions } from '../../support/validate.js';

const DEFAULT_PORT = 4222;
const CONNECT_TIMEOUT = 2000;

const CONNECTION_OPTIONS = `servers port name user pass token authenticator tls timeout resolve
  noEcho noRandomize inboxPrefix pingInterval maxPingOut pedantic verbose debug noAsyncTraces
  ignoreClusterUpdates ignoreAuthErrorAbort waitOnFirstConnect reconnect maxReconnectAttempts
  reconnectTimeWait reconnectJitter reconnectJitterTLS reconnectDelayHandler`.split(/\s+/);

interface Server {
  readonly name: string;
  readonly host: string;
  readonly port: number;
}

/** Checks the servers' addresses, and returns a way to connect to the first that answers. */
export function dialerFor(
  options: ConnectionOptions,
): (signal: AbortSignal) => Promise<NatsConnection> {
  checkOptions(options, CONNECTION_OPTIONS, 'The first argument of natsBus');
  const { port = DEFAULT_PORT, timeout = CONNECT_TIMEOUT, ...rest } = options;
  const servers = [options.servers ?? `127.0.0.1:${port}`].flat().map(parseServer);
  if (servers.length === 0) throw invalidServers();
  const greeting = options.tls?.handshakeFirst ? 'connect' : 'data';

  // The client leaves its socket open for good when a server accepts it and then says nothing,
  // which would keep the process alive. So it is given only a server that has just greeted us.
  const knock = async (server: Server, signal: AbortSignal): Promise<Server> => {
    signal.throwIfAborted();
    const socket = createConnection({ host: server.host, port: server.port, timeout });
    socket.on('timeout', () => socket.destroy(new Error(`no greeting within ${timeout} ms`)));
    socket.on('end', () => socket.destroy(new Error('the server closed the connection')));
    try {
      await once(socket, greeting, { signal });
      return server;
    } finally {
      socket.destroy();
    }
  };

  return async (signal) => {
    const { name } = await Promise.any(servers.map((server) => knock(server, signal))).catch(
      (all: AggregateError) => Promise.reject(all.errors[0]),
    );
    return connect({
      ...rest,
      servers: name,
      timeout,
      reconnect: false,
      waitOnFirstConnect: false,
    });
  };
}

function parseServer(name: string): Server {
  const url = typeof name === 'string' ? `nats://${name.replace(/^\w+:\/\//, '')}` : '';
  if (!URL.canParse(url)) throw invalidServers();
  const { hostname, port } = new URL(url);
  if (hostname === '') throw invalidServers();
  return { name, host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || DEFAULT_PORT) };
}

/** It does not show the value: no rule finds the password in a malformed address. */
function invalidServers(): ArgumentError {
  return new ArgumentError(
    'INVALID_OPTION',
    'The servers of natsBus must be one or more addresses such as nats://host:4222.',
  );
}
