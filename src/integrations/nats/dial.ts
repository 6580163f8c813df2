import { once } from 'node:events';
import { createConnection, isIP } from 'node:net';
import { unescape as unescapeText } from 'node:querystring';
import { ArgumentError, ignore } from '../../support/errors.js';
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
  /** The options of `connect` that its address holds. */
  readonly options: object;
}

/** Checks the servers' addresses, and returns a way to connect to the first that answers. */
export function dialerFor(
  options: NatsConnectionOptions,
): (signal: AbortSignal) => Promise<NatsConnectionLike> {
  checkOptions(options, CONNECTION_OPTIONS, 'The first argument of natsBus');
  const { port = DEFAULT_PORT, timeout = CONNECT_TIMEOUT, ...rest } = options;
  const servers = [options.servers ?? `127.0.0.1:${port}`].flat().map(parseServer);
  if (servers.length === 0) throw invalidServers();
  const hasLogin = Boolean(options.user ?? options.token ?? options.authenticator);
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

  const firstToGreet = (list: readonly Server[], signal: AbortSignal): Promise<Server> =>
    Promise.any(list.map((server) => knock(server, signal))).catch((all: AggregateError) =>
      Promise.reject(all.errors[0]),
    );

  /** The servers that the cluster has told of, for when the listed ones have all been replaced. */
  let learned: Server[] = [];
  let tlsName: string | undefined;
  const learnFrom = async (connection: NatsConnectionLike, { host }: Server): Promise<void> => {
    const note = (): void => {
      learned = connection.info?.connect_urls?.map(parseServer) ?? learned;
    };
    if (connection.info?.tls_required && !isIP(host)) tlsName ??= host;
    note();
    for await (const _ of connection.status()) note();
  };

  return async (signal) => {
    const { connect } = await loadNats();
    const server = await firstToGreet(servers, signal).catch((error) =>
      firstToGreet(learned, signal).catch(() => Promise.reject(error)),
    );
    // A cluster tells IP addresses, and its certificates are for the name that we were given.
    const needsName = tlsName !== undefined && !servers.includes(server) && isIP(server.host);
    const connection = await connect({
      ...(servers.includes(server) ? server : servers[0])?.options,
      ...(hasLogin && { user: undefined, pass: undefined, token: undefined }),
      ...rest,
      ...(needsName && { tls: { servername: tlsName, ...options.tls } }),
      servers: server.name,
      timeout,
      reconnect: false,
      waitOnFirstConnect: false,
    });
    if (!options.ignoreClusterUpdates) learnFrom(connection, server).catch(ignore);
    return connection;
  };
}

function parseServer(name: string): Server {
  const text = typeof name === 'string' ? name : '';
  const url = text.includes('://') ? text : `nats://${text}`;
  if (!URL.canParse(url)) throw invalidServers();
  const { protocol, hostname, port, username, password, pathname, search, hash } = new URL(url);
  const isWhole = /^(nats|tcp|tls):$/.test(protocol) && (pathname + search + hash).length <= 1;
  if (hostname === '' || !isWhole) throw invalidServers();
  const [user, pass] = [username, password].map(unescapeText);
  // The client reads neither the scheme nor the login of an address.
  const options = {
    ...(protocol === 'tls:' && { tls: {} }),
    ...(pass ? { user, pass } : user && { token: user }),
  };
  const host = hostname.replace(/^\[|\]$/g, '');
  const number = Number(port || DEFAULT_PORT);
  return { name: `${hostname}:${number}`, host, port: number, options };
}

/** It does not show the value: no rule finds the password in a malformed address. */
function invalidServers(): ArgumentError {
  return new ArgumentError(
    'INVALID_OPTION',
    'The servers of natsBus must be one or more addresses such as nats://host:4222 or tls://user:password@host:4222, with no path or query.',
  );
}
