import { execFile, execFileSync } from 'node:child_process';
import { chownSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { HOST } from '../ports.js';
import { requireProgram } from '../programs.js';
import { type Server, startServer } from './process.js';

/** Postgres refuses to run as root, so root runs it as the user that its package made. */
function unprivilegedUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'postgres'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

export async function startPostgres(): Promise<Server & { url: string }> {
  const initdb = join(dirname(realpathSync(requireProgram('postgres'))), 'initdb');
  const user = unprivilegedUser();
  const server = await startServer('postgres', async ({ port, folder }) => {
    if (user) chownSync(folder, user.uid, user.gid);
    const options = { ...user, cwd: folder, env: { ...process.env, LC_ALL: 'C' } };
    const setup = ['-D', 'data', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-sync'];
    await promisify(execFile)(initdb, setup, options);
    return {
      // No Unix socket (-k) and no fsync (-F).
      args: ['-D', 'data', '-h', HOST, '-p', String(port), '-k', '', '-F'],
      options,
      isReady: (log) => log.includes('ready to accept connections'),
      // Unlike SIGKILL, this takes the backends and the shared memory along.
      killSignal: 'SIGQUIT',
    };
  });
  return Object.assign(server, { url: `postgresql://postgres@${HOST}:${server.port}/postgres` });
}
