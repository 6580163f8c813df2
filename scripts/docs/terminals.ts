import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';

/**
 * Runs its argument, and kills its own process group when its input closes. So a server and its
 * children end with this process, however that ends.
 */
const SUPERVISOR = `
  exec 3<&0
  { read -r _ <&3; kill -s KILL 0; } >/dev/null 2>&1 &
  sh -c "$1" </dev/null 2>&1`;

export interface Job {
  /** What it has printed so far, on stdout and stderr. */
  output: string;
  /** Its exit code or signal, once it has ended. */
  exit?: number | string;
}

/** Runs shell commands in one folder, each as if in a terminal of its own. */
export class Terminals {
  readonly #folder: string;
  readonly #running = new Set<ChildProcess>();

  constructor(folder: string) {
    this.#folder = folder;
  }

  start(command: string): Job {
    const child = spawn('sh', ['-c', SUPERVISOR, 'terminal', command], {
      cwd: this.#folder,
      // Nothing else is passed on, because a REDIS_URL or a proxy would lead to other servers.
      env: { PATH: process.env.PATH, HOME: this.#folder, npm_config_offline: 'true' },
      stdio: ['pipe', 'pipe', 'ignore'],
      detached: true,
    });
    const job: Job = { output: '' };
    this.#running.add(child);
    child.stdout.setEncoding('utf8').on('data', (text: string) => {
      job.output += text;
    });
    child.once('close', (code, signal) => {
      this.#running.delete(child);
      job.exit = code ?? String(signal);
    });
    return job;
  }

  /** Ends the commands that still run. */
  async close(): Promise<void> {
    const ended = [...this.#running].map((child) => once(child, 'close'));
    for (const child of this.#running) child.stdin?.destroy();
    await Promise.all(ended);
  }
}
