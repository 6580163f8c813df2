import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { ignore } from '../../../support/errors.js';
import { onNextIteration } from '../../../support/timers.js';

export interface ConnectingClient {
  on?(event: 'connect', listener: () => void): unknown;
  off?(event: 'connect', listener: () => void): unknown;
}

/** Node.js announces each new client socket here. */
const CHANNEL = 'net.client.socket';

let counters = 0;
/** The socket that connected last, until the event loop's next iteration. */
let justConnected: Socket | undefined;

function onSocket(message: unknown): void {
  const { socket } = message as { socket: Socket };
  socket.prependOnceListener('encrypted' in socket ? 'secureConnect' : 'connect', () => {
    justConnected = socket;
    onNextIteration(() => {
      if (justConnected === socket) justConnected = undefined;
    });
  });
}

/**
 * Counts the bytes that a node-redis client receives, which show that a long reply is moving.
 *
 * The client keeps its socket to itself. But it emits `connect` in the promise callbacks of that
 * socket's own event, before any other socket can connect, so the socket that connected last is its
 * own. The count stays 0 for a connection that was made before this call.
 */
export function countBytesRead(client: ConnectingClient): { count: number; stop(): void } {
  if (!client.on || !client.off) return { count: 0, stop: ignore };
  let socket: Socket | undefined;
  const onConnect = (): void => {
    socket = justConnected;
  };
  client.on('connect', onConnect);
  if (counters++ === 0) subscribe(CHANNEL, onSocket);
  return {
    get count() {
      return socket?.bytesRead ?? 0;
    },
    stop() {
      client.off?.('connect', onConnect);
      if (--counters === 0) unsubscribe(CHANNEL, onSocket);
    },
  };
}
