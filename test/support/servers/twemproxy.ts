import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { until } from '../async.js';
import { freePort, HOST } from '../ports.js';
import { type Server, startServer } from './process.js';

/** twemproxy in front of one Redis. It closes a connection at any command that it does not know. */
export async function startTwemproxy(redisPort: number): Promise<Server & { url: string }> {
  const server = await startServer('nutcracker', async ({ port, folder }) => {
    const pool = `listen: ${HOST}:${port}\n  redis: true\n  servers:\n   - ${HOST}:${redisPort}:1`;
    writeFileSync(join(folder, 'pool.yml'), `cache:\n  ${pool}\n`);
    const stats = ['-a', HOST, '-s', String(await freePort())];
    return {
      args: ['-c', 'pool.yml', '-o', 'log', '-p', 'pid', ...stats],
      isReady: () => existsSync(join(folder, 'log')),
    };
  });
  // It gives no sign when it listens.
  await until(() => {
    const socket = createConnection(server.port, HOST);
    return once(socket, 'connect').finally(() => socket.destroy());
  });
  return Object.assign(server, { url: `redis://${HOST}:${server.port}` });
}
