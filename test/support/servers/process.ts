import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from '../async.js';
import { freePort } from '../ports.js';
import { type Program, requireProgram } from '../programs.js';

export interface Server {
  readonly port: number;
  /** Changes on `restart()`. */
  readonly pid: number;
  /** Ends the server and removes its files. Safe to call twice, and on a frozen server. */
  stop(): Promise<void>;
  /** Ends the server as a crash would. `restart()` brings it back. */
  kill(): Promise<void>;
  /** Starts the server again, empty, on the same port. Kills it first if it still runs. */
  restart(): Promise<void>;
  /** Suspends the process: connections stay open and get no answer. */
  freeze(): void;
  thaw(): void;
}

export interface Launch {
  args: string[];
  options?: SpawnOptions;
  /** Judged from the server's own output or files, since a stranger could hold the port. */
  isReady(log: string): boolean;
  /** Default: `SIGKILL`. */
  killSignal?: NodeJS.Signals;
}

/** Prepares one run of a server in an empty folder. */
export type Prepare = (place: { port: number; folder: string }) => Launch | Promise<Launch>;

interface Run {
  child: ChildProcess;
  end(): Promise<void>;
}

class PortTakenError extends Error {}

export function temporaryFolder(name: string): string {
  return mkdtempSync(join(tmpdir(), `tierkeep-${name}-`));
}

export function removeFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}

/**
 * A test worker can die without running its exit handlers. This shell waits on a pipe from the
 * worker, which closes however it ends, and then cleans up in its place.
 */
function startWatchdog(pid: number, signal: NodeJS.Signals, folder: string): ChildProcess {
  const script = 'read -r _; kill -s CONT "$1"; kill -s "$2" "$1"; sleep 1; rm -rf "$3"';
  const args = ['-c', script, 'watchdog', String(pid), signal.replace('SIG', ''), folder];
  const watchdog = spawn('sh', args, { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
  watchdog.unref();
  return watchdog;
}

async function run(program: Program, port: number, prepare: Prepare): Promise<Run> {
  const path = requireProgram(program);
  const folder = temporaryFolder(program);
  let launch: Launch;
  try {
    launch = await prepare({ port, folder });
  } catch (error) {
    removeFolder(folder);
    throw error;
  }
  const { args, options, isReady, killSignal = 'SIGKILL' } = launch;
  const child = spawn(path, args, { cwd: folder, ...options, stdio: ['ignore', 'pipe', 'pipe'] });
  const watchdog = child.pid ? startWatchdog(child.pid, killSignal, folder) : undefined;
  const handles = [child, child.stdout as Socket, child.stderr as Socket];

  let log = '';
  const record = (text: unknown) => {
    log = `${log}${text}`.slice(-16_384);
  };
  child.on('error', record);
  child.stdout?.on('data', record);
  child.stderr?.on('data', record);

  let hasEnded = false;
  const ended = new Promise<void>((resolve) => {
    child.once('close', () => {
      hasEnded = true;
      watchdog?.kill('SIGKILL');
      removeFolder(folder);
      resolve();
    });
  });
  const end = () => {
    for (const handle of handles) if (!hasEnded) handle.ref();
    child.kill(killSignal);
    child.kill('SIGCONT');
    return ended;
  };

  const answered = await until(() => hasEnded || isReady(log), 30_000).catch(() => false);
  if (!answered || hasEnded) {
    await end();
    const Failure = /address already in use/i.test(log) ? PortTakenError : Error;
    throw new Failure(`${program} did not start on port ${port}:\n${log}`);
  }
  // A server that a test forgot must not keep the process alive.
  for (const handle of handles) handle.unref();
  return { child, end };
}

/** Starts a server on a free loopback port, or on `fixedPort`. */
export async function startServer(
  program: Program,
  prepare: Prepare,
  fixedPort?: number,
): Promise<Server> {
  for (let attempt = 1; ; attempt++) {
    const port = fixedPort ?? (await freePort());
    try {
      return control(port, await run(program, port, prepare), () => run(program, port, prepare));
    } catch (error) {
      if (!(error instanceof PortTakenError) || attempt === 5) throw error;
    }
  }
}

function control(port: number, first: Run, runAgain: () => Promise<Run>): Server {
  let current = first;
  return {
    port,
    get pid() {
      return current.child.pid as number;
    },
    stop: () => current.end(),
    kill: () => current.end(),
    async restart() {
      await current.end();
      current = await runAgain();
    },
    freeze: () => void current.child.kill('SIGSTOP'),
    thaw: () => void current.child.kill('SIGCONT'),
  };
}
