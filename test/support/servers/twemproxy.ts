import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, HOST } from '../ports.js';
import { type Server, startServer } from './process.js';

/** twemproxy in front of one Redis. It closes a connection at any command that it does not know. */
export async function startTwemproxy(redisPort: number): Promise<Server & { url: string }> {
  const server = await startServer('nutcracker', async ({ port, folder }) => {
    const file = join(folder, 'nutcracker.yml');
    const pool = [
      `listen: ${HOST}:${port}`,
      'redis: true',
      'servers:',
      ` - ${HOST}:${redisPort}:1`,
    ];
    writeFileSync(file, `cache:\n${pool.map((line) => `  ${line}\n`).join('')}`);
    return {
      args: ['-c', file, '-a', HOST, '-s', String(await freePort()), '-v', '6'],
      isReady: (log) =>
        log.includes(`listening on '${HOST}:${port}'`) && /^.*m \d+ listening/m.test(log),
    };
  });
  return Object.assign(server, { url: `redis://${HOST}:${server.port}` });
}
