import { createConnection, isIP, type Socket } from 'node:net';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { reasonOf, TierError } from '../../support/errors.js';
import { inBackground } from '../../support/timers.js';
import type { Address } from './addresses.js';

/** How a store reaches its servers. */
export interface Transport {
  readonly tls: ConnectionOptions | undefined;
  /** How long a server may be silent, in ms. May be `Infinity`. */
  readonly timeout: number;
}

interface Listener {
  /** The connection is made, with its TLS handshake if it has one. */
  open?(): void;
  data(chunk: Buffer): void;
  /** It has ended, other than by `destroy`. */
  lost(error: TierError): void;
}

const TLS_ADVICE = 'Check that tls is set if, and only if, the server uses TLS.';

/** Opens a socket, which takes writes at once. */
export function dial(
  { name, host, port }: Address,
  { tls }: Transport,
  listener: Listener,
): Socket {
  // Node.js sends no SNI unless it is told to, and an IP address is not allowed there.
  const sni = isIP(host) ? {} : { servername: host };
  const socket = inBackground(() =>
    tls ? connect({ host, port, ...sni, ...tls }) : createConnection({ host, port }),
  );
  const lose = (cause: Error): void => {
    // OpenSSL puts its reason between a thread's address and a file's name.
    const text = reasonOf(cause);
    const reason = /SSL routines:[^:]*:([^:]+)/.exec(text)?.[1] ?? text;
    const message = `memcached at ${name} cannot be reached: ${reason}.${advice(socket, cause)}`;
    listener.lost(new TierError('TIER_UNAVAILABLE', message, { cause }));
  };
  const hangUp = (): void => {
    if (socket.destroyed) return;
    lose(new Error('the server closed the connection'));
    socket.destroy();
  };
  return socket
    .setNoDelay(true)
    .setKeepAlive(true, 30_000)
    .once(tls ? 'secureConnect' : 'connect', () => listener.open?.())
    .on('data', listener.data)
    .on('error', lose)
    .on('end', hangUp);
}

export function silent({ name }: Address, socket: Socket, ms: number): TierError {
  // A server without TLS may wait for the end of a line in the handshake.
  const isMute = 'encrypted' in socket && !socket.connecting && socket.bytesRead === 0;
  const message = `memcached at ${name} was silent for ${ms} ms.${isMute ? ` ${TLS_ADVICE}` : ''}`;
  return new TierError('TIER_TIMEOUT', message);
}

export function closed(): TierError {
  return new TierError('TIER_CLOSED', 'The memcached store was closed.');
}

function advice(socket: Socket, cause: NodeJS.ErrnoException): string {
  const distrust: unknown = (socket as TLSSocket).authorizationError;
  if (distrust && distrust === cause.code) return ' Check tls.ca and tls.servername.';
  if (cause.code?.includes('ALERT')) return ' Check tls.cert and tls.key.';
  const isTurnedAway = /^(ECONNRESET|EPIPE|EPROTO|ERR_SSL|$)/.test(cause.code ?? '');
  return isTurnedAway && socket.bytesRead === 0 ? ` ${TLS_ADVICE}` : '';
}
