import { createConnection, type NetConnectOpts, type Socket } from 'node:net';
import { ignore } from '../../../support/errors.js';
import { startTimer, unref } from '../../../support/timers.js';

const LEAST_WAIT = 200;
/** A handshake's first answer takes one round trip, and the server's work. */
const ROUND_TRIPS = 4;

export const NO_TLS =
  'the server does not speak TLS. Use redis:// and no tls option, or its TLS port';

/**
 * A Redis without TLS takes a handshake for the start of a command, and waits for the rest. So if
 * `socket` gets no answer, the server is sent a bare PING, and `life` ends with the cause if it answers.
 */
export function watchForPlainServer(
  socket: Socket,
  place: NetConnectOpts,
  roundTrip: number,
  life: AbortController,
): void {
  const ask = (): void => {
    if (socket.bytesRead > 0 || life.signal.aborted) return;
    const trial = createConnection({ ...place, signal: life.signal }).on('error', ignore);
    trial.unref().end('PING\r\n');
    trial.once('data', (reply) => {
      if (/^[+-][A-Z]/.test(reply.toString('latin1', 0, 2))) life.abort(new Error(NO_TLS));
      trial.destroy();
    });
  };
  unref(startTimer(ask, Math.max(LEAST_WAIT, ROUND_TRIPS * roundTrip)));
}
