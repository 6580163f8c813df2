import cluster from 'node:cluster';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Users } from './database.js';
import { readFlags, USAGE } from './flags.js';
import { relayTasks } from './fleet.js';

type Flags = ReturnType<typeof readFlags>;

const { REDIS_URL, DEMO_FOLDER = '' } = process.env;

/** Makes the database, starts the workers, and cleans up once they have gone. */
async function supervise(flags: Flags): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'tierkeep-demo-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const db = new Users(folder);
  db.seed();
  db.close();

  const workers = Array.from({ length: flags.workers }, () =>
    cluster.fork({ DEMO_FOLDER: folder }),
  );
  relayTasks(workers);
  let stopping = false;
  const stop = () => {
    stopping = true;
    for (const worker of workers) worker.process.kill();
  };
  process.on('SIGINT', stop).on('SIGTERM', stop);
  // A message that was on its way to a worker that has ended.
  for (const worker of workers) worker.on('error', stop);
  cluster.on('exit', (_worker, code) => {
    if (!stopping && code !== 0) process.exitCode = 1;
    stop();
  });

  const [[address] = []] = await Promise.all(workers.map((worker) => once(worker, 'listening')));
  if (flags.workers > 1 && !REDIS_URL) {
    console.log('Without Redis, the workers share SQLite only, and each may load a key once.');
  }
  console.log(`The demo is at http://127.0.0.1:${address.port}/ (Ctrl+C stops it).`);
}

async function serve(flags: Flags): Promise<void> {
  const { createService } = await import('./service.js');
  const { createApp } = await import('./app.js');
  const service = createService(DEMO_FOLDER, flags.workers, REDIS_URL);
  const app = createApp(service);
  // The cache answers without Redis too, and takes it up when it comes.
  await service.cache.ready().catch((error: Error) => console.warn(error.message));
  const server = app.listen(flags.port, '127.0.0.1');
  await once(server, 'listening');

  const stop = async () => {
    server.close();
    await Promise.all([service.cache.disconnect(), service.limiter.disconnect()]);
    process.exit();
  };
  process.on('SIGINT', stop).on('SIGTERM', stop);
}

async function main(): Promise<void> {
  const flags = readFlags();
  if (flags.help) console.log(USAGE);
  else await (cluster.isPrimary ? supervise(flags) : serve(flags));
}

main().catch((error: Error) => {
  console.error(`${error.message}\n\n${USAGE}`);
  process.exit(1);
});
