import { HOST } from '../ports.js';
import { type Server, startServer } from './process.js';

export async function startNats(
  options: { args?: string[]; port?: number } = {},
): Promise<Server & { url: string }> {
  const server = await startServer(
    'nats-server',
    ({ port }) => ({
      args: ['--addr', HOST, '--port', String(port), ...(options.args ?? [])],
      isReady: (log) => log.includes('Server is ready'),
    }),
    options.port,
  );
  return Object.assign(server, { url: `nats://${HOST}:${server.port}` });
}
