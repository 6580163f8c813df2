import { once } from 'node:events';
import { connect } from 'node:net';

/** Sends one command in memcached's text protocol, and returns the reply. */
export async function ask(server: { port: number }, command: string): Promise<string> {
  const socket = connect(server.port, '127.0.0.1');
  let reply = '';
  socket.setEncoding('utf8').on('data', (text) => {
    reply += text;
  });
  socket.write(`${command}\r\nquit\r\n`);
  await once(socket, 'close');
  return reply.trim();
}
