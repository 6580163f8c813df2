import { once } from 'node:events';
import { createConnection } from 'node:net';
import { ArgumentError } from '../../support/errors.js';
import { checkOptions } from '../../support/validate.js';
import { loadNats, type NatsConnectionLike } from './client.js';

const DEFAULT_PORT = 4222;
const CONNECT_TIMEOUT = 2000;

const PASSED_ON = [
  'name',
  'user',
  'pass',
  'token',
  'authenticator',
  'resolve',
  'noEcho',
  'noRandomize',
  'inboxPrefix',
  'pingInterval',
  'maxPingOut',
  'pedantic',
  'verbose',
  'debug',
  'noAsyncTraces',
  'ignoreClusterUpdates',
  'ignoreAuthErrorAbort',
  'waitOnFirstConnect',
  'reconnect',
  'maxReconnectAttempts',
  'reconnectTimeWait',
  'reconnectJitter',
  'reconnectJitterTLS',
  'reconnectDelayHandler',
] as const;
const CONNECTION_OPTIONS = ['servers', 'port', 'tls', 'timeout', ...PASSED_ON];

/** The options of the NATS client's `connect`. Those for reconnecting have no effect. */
export interface NatsConnectionOptions
  extends Partial<Record<(typeof PASSED_ON)[number], unknown>> {
  /** One or more addresses. Default: `127.0.0.1` at `port`. */
  readonly servers?: string | readonly string[] | undefined;
  /** Default: 4222. */
  readonly port?: number | undefined;
  /** The client's TLS options. Default: TLS if the server asks for it. */
  readonly tls?: object | null | undefined;
  /** How long connecting may take, in ms. Default: 2,000. */
  readonly timeout?: number | undefined;
}

interface Server {
  readonly name: string;
  readonly host: string;
  readonly port: number;
}

/** Checks the servers' addresses, and returns a way to connect to the first that answers. */
export function dialerFor(
  options: NatsConnectionOptions,
): (signal: AbortSignal) => Promise<NatsConnectionLike> {
  checkOptions(options, CONNECTION_OPTIONS, 'The first argument of natsBus');
  const { port = DEFAULT_PORT, timeout = CONNECT_TIMEOUT, ...rest } = options;
  const servers = [options.servers ?? `127.0.0.1:${port}`].flat().map(parseServer);
  if (servers.length === 0) throw invalidServers();
  const greeting = (options.tls as { handshakeFirst?: boolean } | undefined)?.handshakeFirst
    ? 'connect'
    : 'data';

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
    const { connect } = await loadNats();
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
